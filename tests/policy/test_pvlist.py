import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cagw.policy import lint
from cagw.policy.access_file import parse_access_file
from cagw.policy.engine import Policy
from cagw.policy.pvlist import parse_pvlist
from cagw.policy.source import PolicyError, decode
from rig.c_libraries import GnuRegex

PVLIST = r"""EVALUATION ORDER ALLOW, DENY
.*              ALLOW            # everything else
PS.*            allow Power 0
test.*          DENY
test:ok         ALLOW
ps\([0-9]\)\(x\)?  ALIAS PS\1.\2/\0\\ Power
Beam.*          DENY FROM desk, 10.0.0.1 10.1.0.0/16
![A-Za-z].*     DENY
"""


def outcome(pvlist, name, address="10.9.9.9"):
    rule = pvlist.deciding_rule(name.encode(), address, {"desk": ["10.2.2.2"]})
    return rule and rule.allows and (rule.real_name(name.encode()).decode(), rule.group, rule.level)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("any", ("any", "DEFAULT", 1)),
        ("PS1", ("PS1", "Power", 0)),
        ("ps3", ("PS3./ps3\\", "Power", 1)),
        ("ps3x", ("PS3.x/ps3x\\", "Power", 1)),
        ("test:ok", False),
        ("9lives", False),
        ("any\n", None),
    ],
)
def test_the_last_match_decides_and_a_deny_overrides(name, wanted):
    assert outcome(parse_pvlist(PVLIST, "file"), name) == wanted


@pytest.mark.parametrize("order", ["ALLOW, DENY", "deny,allow"])
def test_deny_from_overrides_in_either_order(order):
    pvlist = parse_pvlist(PVLIST.replace("ALLOW, DENY", order), "file")
    addresses = ["10.2.2.2", "10.0.0.1", "10.1.7.7", "10.0.0.2"]
    assert [bool(outcome(pvlist, "Beam:I", each)) for each in addresses] == [
        False,
        False,
        False,
        True,
    ]
    assert bool(outcome(pvlist, "test:ok")) == (order == "deny,allow")


PATTERNS = [".*", "a.*", "ab.*", "ab", "b", ".*b", r"a\|b", "!a.*", "!b", "[ab]", "a[ab].*"]
lines = st.tuples(
    st.sampled_from(PATTERNS), st.sampled_from(["ALLOW", "ALLOW", "DENY", "DENY FROM 10.0.0.1"])
)
NAMES = [b"a", b"b", b"ab", b"aa", b"abb", b"ba", b"c"]


@settings(max_examples=500)
@given(st.lists(lines, max_size=6), st.booleans(), st.sampled_from(["10.0.0.1", "10.0.0.2"]))
def test_the_three_lists_of_the_users_guide_decide_and_no_unreachable_line_does(
    rules, deny_wins, address
):
    order = "ALLOW, DENY" if deny_wins else "DENY, ALLOW"
    pvlist = parse_pvlist("\n".join([*map(" ".join, rules), f"EVALUATION ORDER {order}"]), "file")
    unreachable = {each.line for each in lint.findings(Policy(pvlist, None))}
    for name in NAMES:
        last = {
            command: line
            for line, (text, command) in enumerate(rules, 1)
            if (GnuRegex(text.lstrip("!").encode()).captures(name, 0) is None) == (text[0] == "!")
        }
        denied = f"DENY FROM {address}" in last or (deny_wins and "DENY" in last)
        rule = pvlist.deciding_rule(name, address, {})
        assert (rule.line if rule and rule.allows else None) == (
            None if denied else last.get("ALLOW")
        )
        assert not (rule and (rule.allows or deny_wins) and rule.line in unreachable)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (r"a\( DENY", r"bad pattern: a \( is never closed"),
        ("a DENY FROM", "DENY FROM names no host"),
        ("a DENY FROM 10.0.0.0/40", "'10.0.0.0/40' is not a subnet"),
        ("a DENY FROM desk*", "'desk*' is not a host name"),
        ("EVALUATION ORDER ALLOW", "the order must be"),
        ("EVALUATION ALLOW, DENY", "write the order as"),
        (r"\(a\)\1 ALLOW STRICT", "bad pattern: the back-reference"),
        ("a DNEY", "'DNEY' is not a command"),
        ("a b DENY", "'b' is not a command"),
        ("secret.*", "the pattern has no command"),
        ("secret\u00a0DENY", "U+00A0 only looks like a space"),
        ("\u200bsecret DENY", "U+200B only looks like a space"),
    ],
)
def test_a_bad_line_that_might_deny_stops_everything(line, cause):
    with pytest.raises(PolicyError, match=re.escape(f"file:2: {cause}")):
        parse_pvlist(decode(f".* ALLOW\n{line}".encode(), "file"), "file")


@pytest.mark.parametrize(
    "line", ["[a ALLOW", "a ALIAS", r"a ALIAS \1", r"\(a\)\1 ALLOW", "a ALOW", "a b ALLOW"]
)
def test_a_bad_line_that_could_only_allow_is_skipped_with_a_warning(line):
    pvlist = parse_pvlist(f"{line}\nb ALLOW", "file")
    (warning,) = pvlist.warnings
    assert re.fullmatch(r"file:1: .*; the line is skipped", str(warning))
    assert (outcome(pvlist, "a"), bool(outcome(pvlist, "b"))) == (None, True)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_from_other_editors_read_the_same(encoding, newline):
    def saved(text):
        text = text.replace("\n", " # Strahlführung \x85\xa0\n", 1).replace(" ", "\t").rstrip()
        return decode(text.replace("\n", newline).encode(encoding), "file")

    def rules(text):
        return [(rule.line, rule.text) for rule in parse_pvlist(text, "file").rules]

    assert rules(saved(PVLIST)) == rules(PVLIST)
    access = parse_access_file(saved("ASG(DEFAULT) {\n RULE(1,READ)\n}\n"), "file")
    assert [(rule.line, str(rule)) for rule in access.group("DEFAULT").rules] == [
        (2, "RULE(1,READ)")
    ]


@given(
    st.binary(max_size=60)
    | st.lists(st.sampled_from([b"a", b" ", b"\n", b"DENY", b"ALIAS", b"\\", b"\xa0", b"!"])).map(
        b"".join
    )
)
def test_any_bytes_are_read_or_refused_with_a_line(data):
    for parse in (parse_pvlist, parse_access_file):
        try:
            parse(decode(data, "file"), "file")
        except PolicyError as error:
            assert re.match(r"file:\d+: ", str(error))


def test_lint_names_unreachable_rules_and_undefined_groups():
    pvlist = "PS:1.* ALLOW Power\nPS:.* ALLOW\ntest:a ALLOW\nte[s]t.* DENY\nx.y ALLOW\nx.y ALLOW\n"
    access = """UAG(nobody)
        ASG(G) { INPA(pv)
            RULE(1,WRITE) { UAG(nobody) }
            RULE(1,WRITE) { CALC("1") }
            RULE(1,WRITE) { CALC("A+B") }
            RULE(1,WRITE)
            RULE(1,WRITE,TRAPWRITE)
        }"""
    policy = Policy(parse_pvlist(pvlist, "list"), parse_access_file(access, "acf"))
    assert list(map(str, lint.findings(policy))) == [
        "acf:1: ASG(DEFAULT) has no rule, so a PV without a group cannot be read",
        "acf:3: unreachable: the group 'nobody' is empty",
        "acf:4: unreachable: a CALC that uses no INP of its group is never true",
        "acf:5: the CALC uses B, which is 0 because there is no INPB",
        "acf:7: unreachable: line 6 grants as much to everyone, so its TRAPWRITE logs nothing",
        "list:1: the group 'Power' is not defined, so DEFAULT applies",
        "list:1: unreachable: line 2 decides every name that it matches",
        "list:3: unreachable: line 4 decides every name that it matches",
        "list:5: unreachable: line 6 decides every name that it matches",
    ]


@pytest.mark.parametrize(("rest", "level"), [("l", 1), ("0;", 0), ("1 \N{EN DASH} note", 1)])
def test_a_line_that_the_cpp_gateway_takes_keeps_its_stricter_group(rest, level):
    pvlist = parse_pvlist(decode(f".* ALLOW\na ALLOW STRICT {rest}".encode(), "file"), "file")
    assert (outcome(pvlist, "a"), len(pvlist.warnings)) == (("a", "STRICT", level), 1)


def test_a_long_list_gives_the_same_answers_for_short_and_long_names():
    lines = [*(f"pv{n} ALLOW" for n in range(50_000)), *(f".*:d{n}:.* DENY" for n in range(2000))]
    pvlist = parse_pvlist("\n".join(["x.* ALLOW", *lines]), "file")
    for padding in ("", "y" * 900):
        assert outcome(pvlist, f"x{padding}:d1999:") is False
        assert outcome(pvlist, f"x{padding}:d2000:")
    assert (bool(outcome(pvlist, "pv49999")), outcome(pvlist, "pv50000")) == (True, None)


@pytest.mark.timeout(20)
def test_a_real_name_of_megabytes_is_read_in_linear_time():
    half = "b" * 2**22
    (rule,) = parse_pvlist(rf"a ALIAS {half}\0\.{half}", "file").rules
    assert rule.real_name(b"a") == f"{half}a.{half}".encode()
