import re

from hypothesis import given
from hypothesis import strategies as st

from cagw.gateway.downstream.put_lines import server_line

WHEN = "20-Dec-26 06:57:16"


def repeated(*units):
    return st.builds(lambda unit, count: unit * count, st.sampled_from(units), st.integers(1, 300))


def array_of(element, count):
    return f"[{','.join([element] * count)}]"


WORDS = repeated("a", r"\x20", r"a\x5c")
STRINGS = repeated("a", r"\xff", r"\"", "\\\\", ", ").map('"{}"'.format)
ELEMENTS = st.sampled_from(["-1.23456789012345e+300", '"' + r"\xff" * 40 + '"', r'"\",\\"'])
VALUES = st.just("?") | STRINGS | st.builds(array_of, ELEMENTS, st.integers(1, 10))
WORD = r"((?:a|\\x[0-9a-f]{2})+(?:\.\.\.)?)"
STRING = r'"(?:\\x[0-9a-f]{2}|\\["\\]|[^"\\])*"'
ELEMENT = rf"(?:{STRING}|-1\.23456789012345e\+300)"
VALUE = rf"(\?|{STRING}(?:\.\.\.)?|\[(?:{ELEMENT},)*(?:{ELEMENT}|\.\.\.)\])"


@given(st.tuples(WORDS, WORDS, WORDS, VALUES, VALUES))
def test_a_line_fits_stays_well_formed_and_loses_only_the_ends_of_long_fields(fields):
    line, whole = server_line(WHEN, *fields), "{} {} {} {} new={} old={}".format(WHEN, *fields)
    assert len(line) <= 1023
    assert line == whole or len(whole) > 1023
    found = re.fullmatch(f"{WHEN} {WORD} {WORD} {WORD} new={VALUE} old={VALUE}", line)
    for shown, field in zip(found.groups(), fields, strict=True):
        if shown != field:
            assert len(field) > 190
            assert field.startswith(re.fullmatch(r'(.+?)"?\.\.\.\]?', shown)[1])
