import subprocess
import sys

import pytest

from cagw.policy import patterns, pvlist
from cagw.policy.source import PolicyError

# Each name leads each pattern's automaton through states that it has not seen.
# The peak is read from /proc, because that of `getrusage` begins at the size of pytest's process.
FLOOD = r"""
import random
from cagw.policy.pvlist import parse_pvlist
peak = lambda: int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
rules = parse_pvlist("\n".join(f".*a[ab]{{15}}[ab]*c{n} ALLOW" for n in range(300)), "f", True)
choose, before = random.Random(1).choices, peak()
for _ in range(12):
    assert rules.deciding_rule(bytes(choose(b"ab", k=1000)), "", {}) is None
assert rules.deciding_rule(b"a" * 900 + b"c77", "", {}).line == 78
print((peak() - before) // 1024)
"""


def test_names_cannot_make_the_patterns_outgrow_their_share():
    assert int(subprocess.check_output([sys.executable, "-c", FLOOD])) < 64


def test_a_pattern_larger_than_its_share_gets_what_it_needs():
    pattern = patterns.parse_pattern("(?!b)[a-z]{1,999}", True, patterns.memory_share(100_000))
    assert pattern.memory > 2 * 4096
    assert patterns.Matcher([pattern]).matching(b"a" * 999) == [0]


def test_a_list_whose_patterns_need_too_much_is_refused_at_its_line(monkeypatch):
    monkeypatch.setattr(pvlist, "MAX_PATTERN_MEMORY", 3 * 2**20)
    with pytest.raises(PolicyError, match="f:5: the patterns up to here may need over 3 MiB"):
        pvlist.parse_pvlist("a.* ALLOW\nplain ALLOW\nb.* ALLOW\nc.* DENY\nd.* ALLOW", "f")
