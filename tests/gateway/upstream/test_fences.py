from hypothesis import given
from hypothesis import strategies as st

from cagw.ca import wire
from cagw.gateway.upstream.fences import Fences


@given(st.lists(st.sampled_from(["send", "answer", "answer without the number", "drop"])))
def test_a_fence_passes_in_order_never_early_and_at_the_latest_with_the_next_number(steps):
    fences, unread, passed, taken = Fences(), [], [], 0
    for step in steps:
        if step == "send":
            number = fences.sent + 1
            unread.append(fences.add(lambda number=number: passed.append(number)))
        elif unread:
            echo, taken = wire.parse_header(unread.pop(0))[0], taken + 1
            if step != "drop":
                reply = echo if step == "answer" else echo._replace(p1=0, p2=0)
                for on_passed in fences.on_reply(reply):
                    on_passed()
            assert len(passed) == taken if step == "answer" else len(passed) <= taken
    for on_passed in fences.on_closed():
        on_passed()
    assert passed == list(range(1, fences.sent + 1))


def test_a_number_that_was_never_sent_passes_only_one_fence():
    fences = Fences()
    echo = wire.parse_header(fences.add(print))[0]
    fences.add(print)
    assert len(list(fences.on_reply(echo._replace(p2=99)))) == 1
