"""The reports, as lines. The gateway keeps working between them, so each walks copies."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

from cagw.ca import wire
from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.unserved import Tally
from cagw.gateway.upstream.pv import PvState
from cagw.system.logs import as_word

SEARCH_REPORT_NAMES = 100
_RULE = "-" * 75
_ACCESS = {wire.READ_ACCESS: "read only", wire.READ_ACCESS | wire.WRITE_ACCESS: "read/write"}


def _framed(title: str, lines: Iterable[str]) -> Iterator[str]:
    yield _RULE
    yield f"{title}: {time.ctime()}"
    yield from lines
    yield _RULE


def on_clients(clients: Clients) -> Iterator[str]:
    def lines() -> Iterator[str]:
        for pv in [*clients.table.own_pvs(), *clients.table.entered(PvState.ACTIVE)]:
            if pv.channels:
                yield as_word(pv.name)
            for channel in list(pv.channels.values()):
                assert isinstance(channel, Channel)
                client = channel.client
                who = f"{as_word(client.user)}@{as_word(client.host)}"
                alias = f" as {as_word(channel.name)}" if channel.name != pv.name else ""
                yield (
                    "  input of the access file"
                    if client.trusted
                    else f"  {who} ({_ACCESS.get(channel.rights, 'no')} access){alias} "
                    f"from {client.peer}, group {channel.rule.group}, "
                    f"{len(channel.taps)} subscriptions"
                )

    return _framed("Active Virtual Connection Report", lines())


def on_pvs(clients: Clients) -> Iterator[str]:
    def lines() -> Iterator[str]:
        table, now = clients.table, time.monotonic()
        by_state = {state: table.entered(state) for state in PvState}
        yield f"Total real PV count = {sum(map(len, by_state.values()))}"
        for state, pvs in by_state.items():
            yield f"Total {state.value} PVs: {len(pvs)}"
        for state, pvs in by_state.items():
            yield f"\n{state.value.title()} PVs [{state.name[:3]}]:"
            for pv, since in pvs.items():
                minutes, seconds = divmod(int(now - since), 60)
                age = f"{minutes // 60:4}:{minutes % 60:02}:{seconds:02}"
                ioc = pv.circuit.address if pv.circuit else ""
                yield f" {state.name[:3]} {as_word(pv.name):33} {age} {ioc}".rstrip()

    return _framed("PV Summary Report", lines())


def on_policy(clients: Clients, keeper: PolicyKeeper) -> Iterator[str]:
    def describe_input(pv: bytes) -> str:
        value = keeper.inputs.values.get(pv)
        return " has no value" if value is None else f" = {value:g}"

    def lines() -> Iterator[str]:
        policy = clients.guard.policy
        if keeper.failure:
            yield f"The last reload failed, and these are the older rules: {keeper.failure}"
        yield from map(str, keeper.unresolved)
        if clients.guard.read_only:
            yield "The gateway is read-only."
        if pvlist := policy.pvlist:
            for title, allows in (("Allowed PV Report", True), ("Denied PV Report", False)):
                yield f"\n==== {title}: {pvlist.file} ===="
                for rule in pvlist.rules:
                    if rule.allows == allows:
                        yield f"{rule.line:5}  {rule.text}"
            yield f"\nEvaluation order: {'allow, deny' if pvlist.deny_wins else 'deny, allow'}"
        else:
            yield "There is no pvlist: .* ALLOW"
        if access := policy.access:
            yield f"\n==== Access Security Dump: {access.file} ===="
            yield from access.lines(describe_input)
        else:
            yield "There is no access file."

    return _framed("Configuration Report", lines())


def why_unanswered(clients: Clients, name: bytes, tally: Tally) -> str:
    """Empty if a search for it would be answered now."""
    rules = [clients.guard.policy.deciding_rule(name, each) for each in tally.hosts]
    real_names = [rule.real_name(name) for rule in rules if rule and rule.allows]
    if len(real_names) < len(rules):
        return "denied"
    return "" if all(map(clients.table.connected, real_names)) else "not found"


def on_searches(clients: Clients) -> Iterator[str]:
    def lines() -> Iterator[str]:
        unserved = clients.answers.unserved
        yield f"Searches since the start: {clients.pump.meters.searches}"
        yield f"Unanswered searches for rarer names, no longer counted: {unserved.forgotten}"
        yield f"{'Searches':>9} {'Cause':9} {'Name':33} Asked by"
        candidates = unserved.most_searched(10 * SEARCH_REPORT_NAMES)
        causes = ((name, tally, why_unanswered(clients, name, tally)) for name, tally in candidates)
        for name, tally, cause in islice((it for it in causes if it[2]), SEARCH_REPORT_NAMES):
            askers = ", ".join(f"{host} ({count})" for host, count in tally.askers.items())
            yield f"{tally.searches:9} {cause:9} {as_word(name):33} {askers}"

    return _framed("Search Report", lines())
