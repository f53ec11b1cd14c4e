"""Why a client gets what it gets, for a person to read."""

from collections.abc import Iterator

from cagw.policy.access_file import Access
from cagw.policy.engine import Identity, Policy

_RIGHTS = {Access.NONE: "none", Access.READ: "read", Access.WRITE: "read, write"}


def explanation(
    policy: Policy, name: bytes, who: Identity, read_only: bool
) -> Iterator[tuple[str, str]]:
    """Rows of a label and a text."""
    rule = policy.deciding_rule(name, who.address)
    if policy.pvlist is None:
        yield "pvlist", "there is none, so every name is served"
    elif rule is None:
        yield "pvlist", f"no line of {policy.pvlist.file} matches"
    else:
        yield "pvlist", f"{policy.pvlist.file}:{rule.line}: {rule.text}"
    if rule and rule.hosts and not rule.hosts.holds(who.address, policy.resolved):
        unknown = ", ".join(rule.hosts.unknown(policy.resolved))
        yield "withheld", f"from every client, because DNS does not answer for {unknown}"
    if rule is None or not rule.allows:
        yield "rights", "none: the name is denied, and its searches are not answered"
        return
    yield "real name", rule.real_name(name).decode("latin-1")
    granting = policy.granting_rule(rule.group, rule.level, who)
    access = granting.access if granting else Access.NONE
    if policy.access is None:
        yield "group", f"{rule.group}, level {rule.level}, but there is no access file"
    else:
        group = policy.access.group(rule.group)
        instead = "" if group.name == rule.group else f" ({rule.group} is not defined)"
        yield "group", f"{group.name}{instead}, level {rule.level}"
        for each in group.rules:
            place = f"{policy.access.file}:{each.line}: {each}"
            if each is granting:
                yield "access", place
            elif each.access > access:
                yield "not met", f"{place}: {policy.obstacle(each, rule.level, who)}"
    if read_only and access is Access.WRITE:
        unless = ", unless it is the gateway's own" if policy.access and b"Flag" in name else ""
        yield "rights", f"read, because of -ro{unless}"
    else:
        trapped = " (logged)" if granting and granting.trap and access is Access.WRITE else ""
        yield "rights", _RIGHTS[access] + trapped
