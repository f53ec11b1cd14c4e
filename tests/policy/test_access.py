import re
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cagw.policy.access_file import Access, parse_access_file
from cagw.policy.engine import Identity, Policy
from cagw.policy.source import PolicyError
from rig.c_libraries import as_load, as_rights

USERS, HOSTS, GROUPS = (
    ["ann", "Ann", "b-ob", "c d"],
    ["desk", "DESK", "lab.site", "10.0.0.1"],
    ["DEFAULT", "G", "H"],
)
CALCS = ["A", "A=1", "A>B", "!B", "U=2", "A&&C", "1", "A+0.005", "C?A:B"]
INPUTS = {0: "A", 1: "B", 20: "U"}


def joined(items, separator=" ", fewest=0, most=3):
    return st.lists(items, min_size=fewest, max_size=most).map(separator.join)


def braced(inside):
    return inside.map(lambda text: f" {{\n{text} # note\n}}" if text else "")


def members(keyword, names):
    quoted = st.sampled_from([f'"{name}"' if " " in name else name for name in names])
    bodies = braced(joined(quoted, ", "))
    return st.builds(f"{keyword}(one){{}}\n{keyword}(two){{}}\n".format, bodies, bodies)


references = joined(st.sampled_from(["one", "two"]), ",", 1, 2)
conditions = st.one_of(
    references.map("UAG({})".format),
    references.map("HAG({})".format),
    st.sampled_from(CALCS).map('CALC("{}")'.format),
    st.sampled_from(CALCS).map('CALC("{}")'.format),
    st.just('METHOD("x509")'),
)
rules = st.builds(
    "RULE({},{}{}){}".format,
    st.integers(0, 2),
    st.sampled_from(["NONE", "READ", "WRITE", '"WRITE"']),
    st.sampled_from(["", ",TRAPWRITE", ",NOTRAPWRITE"]),
    braced(joined(conditions, most=2)),
)
inputs = st.lists(st.sampled_from(list(INPUTS.values())), unique=True).map(
    lambda letters: "".join(f"INP{letter}(pv:{letter}) " for letter in letters)
)
bodies = braced(st.builds("{}{}".format, inputs, joined(rules, "\n", most=4)))
files = st.builds(
    "{}{}ASG({}){}\nASG(G){}\n".format,
    members("UAG", USERS),
    members("HAG", HOSTS),
    st.sampled_from(["DEFAULT", "H"]),
    bodies,
    bodies,
)


@settings(max_examples=500)
@given(files, st.tuples(*[st.sampled_from([None, 0.0, 1.0, 2.0])] * 3))
def test_every_client_gets_the_rights_that_aslib_gives(text, values):
    assert as_load(text)
    policy = Policy(None, parse_access_file(text, "file"))
    given_values = dict(zip(INPUTS, values, strict=True))
    for index, value in given_values.items():
        policy.set_input(f"pv:{INPUTS[index]}".encode(), value)
    for group in GROUPS:
        fed = {index: given_values[index] for index, _ in policy.access.group(group).inputs}
        for level, user, host in [(l, u, h) for l in (0, 1) for u in USERS for h in HOSTS[1:]]:  # noqa: E741
            rule = policy.granting_rule(group, level, Identity(user.encode(), host.encode(), ""))
            got = (rule.access, rule.trap) if rule else (Access.NONE, False)
            assert got == as_rights(group, level, user, host, fed), (group, level, user, host)


EDITS = [
    "",
    "(",
    ")",
    "{",
    "}",
    ",",
    '"',
    "7",
    "1.5",
    "-1",
    "UAG",
    "ASG",
    "RULE",
    "INPV",
    "one",
    "$",
    "G",
]


@settings(max_examples=1000)
@given(files, st.integers(0, 1000), st.sampled_from(EDITS))
def test_a_damaged_file_is_refused_if_aslib_refuses_it(text, place, edit):
    words = re.findall(r'"[^"]*"|[\w.:-]+|#.*\n|\S', text)
    words[place % len(words)] = edit
    text = " ".join(words) + "\n"
    try:
        parse_access_file(text, "file")
    except PolicyError as error:
        assert re.match(r"file:\d+: \S", str(error))
    else:
        assert as_load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "1: expected UAG, HAG or ASG and found the end of the file"),
        ("ASG(A) {\n RULE(1,READ)\n", "3: expected a keyword or } and found the end of the file"),
        ("ASG(A) {\n\n RULE(1,WRTIE) }", "3: 'WRTIE' is not NONE, READ or WRITE"),
        ("AGS(A) { RULE(1,READ) }", "1: 'AGS' is not UAG, HAG or ASG"),
        ("ASG(A) { RULE(1,WRITE) {\n UAG(ops) } }", "2: UAG 'ops' is not defined above this line"),
        ("ASG(A) { RULE(1,WRITE) { UGA(ops) } }", "1: 'UGA' is not UAG, HAG or CALC"),
        ("ASG(A) { RULE(1,WRITE) { } }", "1: expected a name and found '}'"),
        (
            'ASG(A) { RULE(1,READ) { CALC("A+") } }',
            "1: bad CALC: expected a value and found the end",
        ),
        ('ASG(A) { RULE(1,READ) { CALC("A:=1;A") } }', "1: bad CALC: a rule may not assign"),
        ("UAG(a)\nUAG(a)", "2: 'a' is already defined on line 1"),
        ("UAG(a) { 1234 }", "1: 1234 is a number; put it in quotes"),
        ('UAG(a) { "ann }', "1: a quote is not closed on its line"),
        ("ASG(A) {" + "RULE(1,READ) {" * 50, "1: expected nesting of at most 8"),
    ],
)
def test_a_mistake_is_reported_with_its_line_and_cause(text, message):
    with pytest.raises(PolicyError, match=re.escape(f"file:{message}")):
        parse_access_file(text, "file")


def test_by_address_a_claimed_name_counts_for_nothing():
    text = 'HAG(h) {desk, 10.0.0.1, "10.1.0.0/16"} ASG(DEFAULT) { RULE(1,WRITE) { HAG(h) } }'
    policy = Policy(None, parse_access_file(text, "file"), hag_by_address=True)
    policy.resolved = {"desk": ["10.2.2.2"]}
    addresses = ["10.0.0.1", "10.1.9.9", "10.2.2.2", "10.3.3.3"]
    rules = [
        policy.granting_rule("DEFAULT", 1, Identity(b"u", b"desk", each)) for each in addresses
    ]
    assert [rule is not None for rule in rules] == [True, True, True, False]


def test_a_long_quote_takes_little_more_memory_than_its_text():
    text = 'UAG("' + "a" * 10**5
    tracemalloc.start()
    try:
        with pytest.raises(PolicyError, match="not closed"):
            parse_access_file(text, "file")
        assert tracemalloc.get_traced_memory()[1] < 10 * len(text)
    finally:
        tracemalloc.stop()


def test_a_group_is_reckoned_once_however_often_it_names_an_input():
    text = 'ASG(a) { INPA(x) INPB(x) RULE(1,READ) { CALC("A*!VAL") } }'
    policy = Policy(None, parse_access_file(text, "file"))
    policy.set_input(b"x", 1.0)
    assert policy.granting_rule("a", 1, Identity(b"", b"", ""))
