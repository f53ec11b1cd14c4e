import itertools
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cagw.policy.patterns import Matcher, parse_pattern
from rig.c_libraries import GnuRegex

TOKENS = [
    *"aab:1.*+?[[]]^$-{}()|\\",
    *(r"\(", r"\(", r"\)", r"\)", r"\|", r"\{", r"\}", r"\.", r"\*", r"\+", r"\w", r"\W", r"\s"),
    *(r"\`", r"\'", "[^", "[a-b]", "[:alpha:]", "[.a.]", "[=a=]", "{2}"),
]
NAMES = [
    "".join(letters).encode()
    for size in (1, 2, 3)
    for letters in itertools.product("ab:", repeat=size)
] + [
    text.encode() for text in [*"1.*+?[]^$-{}()|\\ ", "a{2}", "a]", "a*", "*a", "a$", "a^", "abab"]
]


def ours(text, name, pcre=False):
    pattern = parse_pattern(text, pcre)
    return pattern.captures(name) if Matcher([pattern]).matching(name) else None


def assert_same_matches(text):
    theirs = GnuRegex(text.encode())
    if theirs.error:
        with pytest.raises(ValueError, match=r"\w"):
            parse_pattern(text, pcre=False)
        return
    pattern = parse_pattern(text, pcre=False)
    matcher = Matcher([pattern])
    for name in NAMES:
        matches = theirs.captures(name, 0) is not None
        assert bool(matcher.matching(name)) == matches, name
        assert pattern.required in name or not matches


@settings(max_examples=3000)
@given(st.lists(st.sampled_from(TOKENS), min_size=1, max_size=7).map("".join))
def test_any_pattern_is_refused_or_matches_exactly_as_in_glibc(text):
    if not re.search(r"\\1", text):
        assert_same_matches(text)


@settings(max_examples=1000)
@given(
    st.lists(st.sampled_from([*"ab:-]^[", "[.", ".]", "[=a=]", "[.-.]"]), max_size=6).map("".join)
)
def test_any_set_is_refused_or_matches_exactly_as_in_glibc(inside):
    assert_same_matches(f"[{inside}]")


@pytest.mark.parametrize("text", [r"\<a.*", r".*\<b", r".*a\>.*", r".*\>", r"a\b.*", r".\B."])
def test_word_edges_match_as_in_glibc(text):
    assert_same_matches(text)


atoms = st.sampled_from(["a", "b", ":", ".", "[ab]", "[^:]"])
pieces = st.tuples(atoms, st.sampled_from(["", "", "*", "+", "?"])).map("".join)
runs = st.lists(pieces, min_size=1, max_size=2).map("".join)
groups = st.tuples(st.lists(runs, min_size=1, max_size=2), st.sampled_from(["", "", "?"])).map(
    lambda parts: r"\(" + r"\|".join(parts[0]) + r"\)" + parts[1]
)


@settings(max_examples=1000)
@given(st.lists(groups | pieces, min_size=1, max_size=4).map("".join))
def test_groups_capture_what_they_do_in_glibc(text):
    pattern, theirs = parse_pattern(text, pcre=False), GnuRegex(text.encode())
    for name in NAMES:
        if (wanted := theirs.captures(name, pattern.groups)) is not None:
            assert pattern.captures(name) == wanted, name


@pytest.mark.parametrize("text", [r"\(a\)\1", r".*\<.*", "\\(" * 60 + "\\)" * 60])
def test_what_cannot_be_linear_is_refused(text):
    with pytest.raises(ValueError, match=r"slow|supported|nest"):
        parse_pattern(text, pcre=False)


@pytest.mark.parametrize(
    ("text", "pcre"), [(r"\(a*\)*\(a\|aa\)*b", False), ("(a+)+(a|aa)*b", True)]
)
def test_a_name_that_would_take_a_backtracker_for_ever_is_decided(text, pcre):
    assert ours(text, b"a" * 1000, pcre) is None


def test_a_list_too_complex_for_one_pass_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr("cagw.policy.patterns._SET_MEMORY", 1000)
    matcher = Matcher([parse_pattern(text, False) for text in ("a.*", "!.*b", ".*c")])
    assert [matcher.matching(name) for name in (b"ab", b"ac", b"xb")] == [[0], [0, 1, 2], []]


@pytest.mark.parametrize(
    "text", [r"(a|b){2}:?", r"(?!a:).*", r"^a(?!b)(?=.:)(.*)", r"a(?!(?:b|[)])$).+", r"\w\W"]
)
def test_pcre_style_matches_as_a_backtracker_does(text):
    for name in NAMES:
        found = re.fullmatch(text.encode(), name)
        assert ours(text, name, pcre=True) == (found and (name, *found.groups(b""))), name


@pytest.mark.parametrize("text", [".*(?!a)b", "(?!a)b|c", "(?!a", "(?<=a)b", r"(a)\1"])
def test_pcre_that_cannot_be_linear_is_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse_pattern(text, pcre=True)


def test_an_unclosed_set_of_many_escapes_in_a_look_ahead_is_refused_at_once():
    with pytest.raises(ValueError, match="never closed"):
        parse_pattern("(?=[" + r"\d" * 500, pcre=True)
