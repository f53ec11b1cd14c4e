"""The pvlist: which names are served, as which real PV, and in which access group."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cagw.policy.gnu_regex import UnsupportedError
from cagw.policy.hosts import HostSet, Resolved
from cagw.policy.patterns import MAX_PATTERN_MEMORY, Matcher, Pattern, memory_share, parse_pattern
from cagw.policy.source import Finding, PolicyError, refuse_lookalikes

DEFAULT_GROUP = "DEFAULT"
MAX_PATTERN = 1024
MAX_RULES = 100_000
_REMEMBERED_NAMES, _REMEMBERED_BYTES = 10_000, 100

_ALLOWING = ("ALLOW", "ALIAS", "PATTERN", "PV")
_WORDS = re.compile(r"[^ \t\f\v]+")
_ALIAS_PIECE = re.compile(r"\\([0-9])|\\?(.[^\\]*)", re.DOTALL)


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    line: int
    text: str
    pattern: Pattern
    allows: bool
    # Of a DENY FROM.
    hosts: HostSet | None = None
    # Text, and the numbers of groups.
    alias: tuple[bytes | int, ...] | None = None
    group: str = DEFAULT_GROUP
    level: int = 1

    def real_name(self, name: bytes) -> bytes:
        if self.alias is None:
            return name
        captures = self.pattern.captures(name)
        return b"".join(
            captures[piece] if isinstance(piece, int) else piece for piece in self.alias
        )


class Pvlist:
    """`by_precedence` orders the rules so that the first one that applies decides."""

    def __init__(
        self, file: str, rules: Sequence[Rule], deny_wins: bool, warnings: Sequence[Finding]
    ) -> None:
        self.file = file
        self.rules = rules
        self.deny_wins = deny_wins
        self.warnings = warnings
        self.by_precedence = sorted(
            rules, key=lambda rule: (rule.hosts is None, rule.allows == deny_wins, -rule.line)
        )
        self._matcher = Matcher([rule.pattern for rule in self.by_precedence])
        # Clients ask for the same names again and again. Only verdicts for every host are kept.
        self.verdicts: dict[bytes, Rule | None] = {}

    def meaning(self) -> str:
        """The same for files that differ only in comments and spacing."""
        return "\n".join([str(self.deny_wins), *(rule.text for rule in self.rules)])

    def deciding_rule(self, name: bytes, address: str, resolved: Resolved) -> Rule | None:
        """None if no line matches, which denies."""
        if name in self.verdicts:
            return self.verdicts[name]
        # A `.` does not match a newline, so one could slip a name past a DENY.
        if b"\n" in name:
            return None
        verdict, is_for_all = None, True
        for index in self._matcher.matching(name):
            rule = self.by_precedence[index]
            is_for_all &= rule.hosts is None
            if rule.hosts is None or rule.hosts.may_hold(address, resolved):
                verdict = rule
                break
        if is_for_all and len(name) <= _REMEMBERED_BYTES:
            if len(self.verdicts) >= _REMEMBERED_NAMES:
                self.verdicts.clear()
            self.verdicts[name] = verdict
        return verdict


def parse_pvlist(text: str, file: str, pcre: bool = False) -> Pvlist:
    """A bad line that could only have allowed is skipped. Any other stops everything."""
    rules: list[Rule] = []
    warnings: list[Finding] = []
    errors: list[Finding] = []
    deny_wins = True
    lines = text.split("\n")
    share = memory_share(sum(bool(line.partition("#")[0].strip()) for line in lines))
    memory = 0
    for number, line in enumerate(lines, 1):
        words = _WORDS.findall(line.partition("#")[0])
        if not words:
            continue
        try:
            refuse_lookalikes(" ".join(words[: 3 if _is_allow(words) else None]))
            if len(words) > 1 and words[1].upper() == "ORDER":
                deny_wins = _parse_order(words[2:])
                continue
            if words[0].upper() in ("EVALUATION", "ORDER") and "DENY" in line.upper():
                raise ValueError("write the order as EVALUATION ORDER ALLOW, DENY")
            rule, remark = _parse_rule(number, words, pcre, share)
        except ValueError as error:
            # The C++ gateway would put these names in that group, which may be the stricter.
            names_group = len(words) > 2 + (words[1:2] != [] and words[1].upper() == "ALIAS")
            if _only_allows(words) and not (isinstance(error, UnsupportedError) and names_group):
                warnings.append(Finding(file, number, f"{error}; the line is skipped"))
            else:
                errors.append(Finding(file, number, str(error)))
            continue
        if remark:
            warnings.append(Finding(file, number, remark))
        if len(rules) == MAX_RULES:
            raise PolicyError(
                Finding(file, number, f"there are over {MAX_RULES} rules; merge some")
            )
        if (memory := memory + rule.pattern.memory) > MAX_PATTERN_MEMORY:
            text = f"the patterns up to here may need over {MAX_PATTERN_MEMORY >> 20} MiB"
            raise PolicyError(
                Finding(file, number, f"{text}; use fewer, or smaller {{M,N}} counts")
            )
        rules.append(rule)
    if errors:
        raise PolicyError(*errors)
    if not (rules or warnings):
        warnings.append(Finding(file, 1, "the file has no rule, so no name is served"))
    return Pvlist(file, rules, deny_wins, warnings)


def _is_allow(words: list[str]) -> bool:
    return len(words) > 1 and words[1].upper() in _ALLOWING and words[1].upper() != "ALIAS"


def _only_allows(words: list[str]) -> bool:
    def resembles(word: str, commands: Sequence[str]) -> bool:
        return bool(difflib.get_close_matches(word.upper(), commands, cutoff=0.7))

    if len(words) > 1 and words[1].upper() in _ALLOWING and not resembles(words[0], ["EVALUATION"]):
        return True
    pieces = re.findall("[A-Za-z]+", " ".join(words))
    return not any(resembles(piece, ("DENY", "ORDER", "EVALUATION")) for piece in pieces) and any(
        resembles(piece, ("ALLOW", "ALIAS")) for piece in pieces[1:] or pieces[: len(words) - 1]
    )


def _comma_list(words: list[str]) -> list[str]:
    return _WORDS.findall(" ".join(words).replace(",", " "))


def _parse_order(words: list[str]) -> bool:
    order = [word.upper() for word in _comma_list(words)]
    if sorted(order) != ["ALLOW", "DENY"]:
        raise ValueError("the order must be ALLOW, DENY or DENY, ALLOW")
    return order[0] == "ALLOW"


def _parse_rule(number: int, words: list[str], pcre: bool, memory: int) -> tuple[Rule, str]:
    if len(words) == 1:
        raise ValueError("the pattern has no command; add ALLOW, ALIAS or DENY")
    text, command, arguments = " ".join(words), words[1].upper(), words[2:]
    if command not in (*_ALLOWING, "DENY"):
        raise ValueError(f"{words[1]!a} is not a command; write ALLOW, ALIAS, DENY or ORDER")
    if len(words[0]) > MAX_PATTERN:
        raise ValueError(f"the pattern is over {MAX_PATTERN} bytes; split it")
    try:
        pattern = parse_pattern(words[0], pcre, memory)
    except ValueError as error:
        raise type(error)(f"bad pattern: {error}") from None
    if command == "DENY":
        return Rule(number, text, pattern, False, _parse_hosts(arguments)), ""
    alias = None
    if command == "ALIAS":
        if not arguments:
            raise ValueError("ALIAS needs the real name; write it as PATTERN ALIAS NAME")
        alias = _parse_alias(arguments.pop(0), pattern)
    group, level = [*arguments, *[DEFAULT_GROUP, "1"][len(arguments) :]][:2]
    # Read as the C++ gateway reads it. To skip the line could hand its names to a laxer group.
    digits = re.match("[-+]?[0-9]{1,9}", level)
    rule = Rule(number, text, pattern, True, None, alias, group, int(digits[0]) if digits else 1)
    if str(rule.level) != level or rule.level < 0:
        return rule, f"{level!a} is not a level, and is taken as {rule.level}; write 0 or 1"
    return rule, f"{' '.join(arguments[2:])!a} at the end is ignored" if arguments[2:] else ""


def _parse_hosts(words: list[str]) -> HostSet | None:
    hosts = _comma_list(words)
    if hosts and hosts[0].upper() == "FROM":
        if len(hosts) == 1:
            raise ValueError("DENY FROM names no host; add one, or remove FROM")
        del hosts[0]
    return HostSet(hosts) if hosts else None


def _parse_alias(text: str, pattern: Pattern) -> tuple[bytes | int, ...]:
    pieces: list[bytes | int] = []
    for group, literal in _ALIAS_PIECE.findall(text):
        if group and int(group) > pattern.groups:
            raise ValueError(rf"the real name uses \{group}, and the pattern has no such group")
        pieces.append(int(group) if group else literal.encode("latin-1"))
    return tuple(pieces)
