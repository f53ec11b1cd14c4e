from hypothesis import given
from hypothesis import strategies as st

from cagw.gateway.upstream.search_queue import HURRY_SECONDS, SearchQueue
from rig import client as ca


def names(batches):
    return [message.text for batch in batches for message in ca.unpack_all(batch)]


def queue_with(*ids, max_period=300, rate=1000):
    queue = SearchQueue(max_period, rate)
    for search_id in ids:
        queue.add(search_id, b"pv%d" % search_id, "desk")
    return queue


def send_times(queue, tries):
    times = []
    while len(times) < tries:
        now = max(queue.next_due(), 1)
        times += [now] * len(queue.take(now, 1, 1000))
    return times


def test_the_wait_doubles_up_to_the_longest_period():
    times = send_times(queue_with(1, max_period=0.2), 6)
    assert [round(when - 1, 3) for when in times] == [0, 0.032, 0.096, 0.224, 0.424, 0.624]


def test_new_names_go_before_retries_and_a_burst_is_bounded():
    queue = queue_with(1, 2)
    queue.take(1, 1, 1000)
    queue.add(3, b"pv3", "desk")
    assert names(queue.take(2, 2, 24)) == ["pv3", "pv1"]


def test_clients_hurry_a_search_only_so_far():
    queue = queue_with(1)
    start = send_times(queue, 12)[-1]
    sent = 0
    for step in range(1000):
        queue.hurry(1, start + step / 100, "desk")
        sent += len(queue.take(start + step / 100, 1, 1000))
    assert 10 / HURRY_SECONDS - 2 <= sent <= 10 / HURRY_SECONDS


def test_names_that_nobody_has_go_out_no_faster_than_the_rate():
    queue = queue_with(*range(1, 5000), rate=100)
    sent = sum(len(names(queue.take(1 + step / 100, 99, 1000))) for step in range(1001))
    assert 1099 <= sent <= 1100


def test_names_that_are_found_do_not_count_against_the_rate():
    queue, found = queue_with(*range(1, 501), rate=10), []
    while batch := names(queue.take(1, 99, 1000)):
        found += batch
        for name in batch:
            queue.found(int(name[2:]))
    assert len(found) == 500


def test_one_askers_flood_does_not_hold_up_anothers_name():
    queue = queue_with(*range(1, 5000))
    queue.add(5000, b"wanted", "console")
    queue.hurry(4000, 1, "archiver")
    assert {"wanted", "pv4000"} < set(names(queue.take(1, 1, 100)))


def test_long_names_count_for_their_length():
    queue = queue_with(rate=100)
    for search_id in range(1, 100):
        queue.add(search_id, b"n" * 1000, "desk")
    assert len(queue.take(1, 99, 1024)) == 5


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["add", "pause", "resume", "remove", "found", "hurry", "news", "take"]),
            st.integers(1, 4),
        )
    )
)
def test_exactly_the_names_that_are_wanted_are_searched_for(steps):
    queue, wanted = queue_with(), set()
    for now, (step, search_id) in enumerate(steps, 1):
        name = f"pv{search_id}"
        if step == "add":
            queue.remove(search_id)
            queue.add(search_id, name.encode(), now % 3)
            wanted.add(name)
        elif step == "resume":
            queue.resume(search_id, name.encode(), now)
            wanted.add(name)
        elif step in ("pause", "remove", "found"):
            getattr(queue, step)(search_id)
            wanted.discard(name)
        elif step == "hurry":
            queue.hurry(search_id, now, now % 3)
        elif step == "news":
            list(queue.start_over(now))
        else:
            assert set(names(queue.take(now, 9, 1000))) <= wanted
    assert sorted(names(queue.take(1e6, 9, 1000))) == sorted(wanted)
