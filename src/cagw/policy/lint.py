"""Finds rules that can never decide, and groups that are not defined.

What it reports is so. It does not find every rule that several others cover between them.
"""

import re
from collections.abc import Iterator

from cagw.policy.access_file import Access, AccessFile, AccessRule, SecurityGroup
from cagw.policy.calc import VARIABLES
from cagw.policy.engine import Policy, is_host
from cagw.policy.patterns import Pattern
from cagw.policy.pvlist import DEFAULT_GROUP, Pvlist, Rule
from cagw.policy.source import Finding

_OPEN_ENDED = re.compile(r"\^?((?:[\w:-]|\\\.)*)\.\*\$?", re.ASCII)


def findings(policy: Policy) -> list[Finding]:
    found = policy.warnings + policy.unresolved()
    if policy.pvlist:
        found += undefined_groups(policy)
        found += _unreachable(policy.pvlist)
    if policy.access:
        for group in policy.access.groups.values():
            for index, rule in enumerate(group.rules):
                if text := _why_idle(rule, group, group.rules[:index]):
                    found.append(Finding(policy.access.file, rule.line, text))
        found += _of_whole_file(policy.access, policy.hag_by_address)
    return sorted(found)


def undefined_groups(policy: Policy) -> Iterator[Finding]:
    defined = policy.access.groups if policy.access else [DEFAULT_GROUP]
    outcome = f"so {DEFAULT_GROUP} applies" if policy.access else "as there is no access file"
    for rule in policy.pvlist.rules if policy.pvlist else ():
        if policy.pvlist and rule.group not in defined:
            text = f"the group {rule.group!a} is not defined, {outcome}"
            yield Finding(policy.pvlist.file, rule.line, text)


def _unreachable(pvlist: Pvlist) -> Iterator[Finding]:
    by_text: dict[str, Rule] = {}
    by_prefix: dict[bytes, Rule] = {}
    for rule in pvlist.by_precedence:
        if rule.hosts is not None:
            continue
        prefix, is_single = rule.pattern.common_prefix()
        coverers = [
            by_text.get(rule.pattern.text),
            pvlist.deciding_rule(prefix, "", {}) if is_single else None,
            *(by_prefix.get(prefix[:length]) for length in range(len(prefix) + 1)),
        ]
        if not (rule.allows or pvlist.deny_wins):
            text = "unreachable: in the order DENY, ALLOW every ALLOW overrides it"
            yield Finding(pvlist.file, rule.line, text)
        elif coverer := next((each for each in coverers if each not in (None, rule)), None):
            text = f"unreachable: line {coverer.line} decides every name that it matches"
            yield Finding(pvlist.file, rule.line, text)
        by_text.setdefault(rule.pattern.text, rule)
        if (start := _open_ended_prefix(rule.pattern)) is not None:
            by_prefix.setdefault(start, rule)


def _open_ended_prefix(pattern: Pattern) -> bytes | None:
    found = _OPEN_ENDED.fullmatch(pattern.text)
    return found[1].replace("\\", "").encode() if found else None


def _why_idle(rule: AccessRule, group: SecurityGroup, earlier: list[AccessRule]) -> str | None:
    if rule.access is Access.NONE:
        if any(other.access for other in group.rules):
            return "NONE takes away nothing that another rule grants; narrow that rule instead"
        return None
    for other in earlier:
        is_open = not (other.users or other.hosts or other.calc)
        if is_open and other.access >= rule.access and other.level >= rule.level:
            lost = ", so its TRAPWRITE logs nothing" if rule.trap and not other.trap else ""
            return f"unreachable: line {other.line} grants as much to everyone{lost}"
    for groups in (rule.users, rule.hosts):
        if groups and not any(each.entries for each in groups):
            return f"unreachable: the group {groups[0].name!a} is empty"
    if rule.calc:
        fed = {index for index, _ in group.inputs}
        if not rule.calc.inputs & fed:
            return "unreachable: a CALC that uses no INP of its group is never true"
        if missing := sorted(rule.calc.inputs - fed):
            letter = VARIABLES[missing[0]]
            return f"the CALC uses {letter}, which is 0 because there is no INP{letter}"
    return None


def _of_whole_file(access: AccessFile, hag_by_address: bool) -> Iterator[Finding]:
    default = access.groups[DEFAULT_GROUP]
    if not default.rules:
        text = f"ASG({DEFAULT_GROUP}) has no rule, so a PV without a group cannot be read"
        yield Finding(access.file, default.line, text)
    for group in access.hosts.values():
        for entry in group.entries:
            if hag_by_address and not is_host(entry):
                yield Finding(
                    access.file, group.line, f"{entry!a} is not a host, and never matches"
                )
            elif "/" in entry and not hag_by_address:
                yield Finding(access.file, group.line, f"{entry!a} needs -hag_by_address")
