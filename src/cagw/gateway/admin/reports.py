"""The reports, as lines. The gateway keeps working between them, so each walks copies."""

import time
from collections.abc import Iterable, Iterator
from itertools import islice

from cagw.ca import wire
from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.unserved import Tally, Unserved
from cagw.gateway.loop.meters import Meters
from cagw.gateway.upstream.pv import PvState
from cagw.gateway.upstream.pv_table import PvTable
from cagw.system.logs import as_word

SEARCH_REPORT_NAMES = 100
_RULE = "-" * 75
_ACCESS = {wire.READ_ACCESS: "read only", wire.READ_ACCESS | wire.WRITE_ACCESS: "read/write"}


def _framed(title: str, lines: Iterable[str]) -> Iterator[str]:
    yield _RULE
    yield f"{title}: {time.ctime()}"
    yield from lines
    yield _RULE


class Reports:
    """Reports 1 to 3 are laid out as the C++ gateway's are. Report 4 is on searches."""

    def __init__(
        self, table: PvTable, guard: Guard, keeper: PolicyKeeper, unserved: Unserved, meters: Meters
    ) -> None:
        self._table = table
        self._guard = guard
        self._keeper = keeper
        self._unserved = unserved
        self._meters = meters

    def on_clients(self) -> Iterator[str]:
        def lines() -> Iterator[str]:
            for pv in [*self._table.own_pvs(), *self._table.entered(PvState.ACTIVE)]:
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

    def on_pvs(self) -> Iterator[str]:
        def lines() -> Iterator[str]:
            table, now = self._table, time.monotonic()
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

    def on_policy(self) -> Iterator[str]:
        def describe_input(pv: bytes) -> str:
            value = self._keeper.inputs.values.get(pv)
            return " has no value" if value is None else f" = {value:g}"

        def lines() -> Iterator[str]:
            policy = self._guard.policy
            if failure := self._keeper.failure:
                yield f"The last reload failed, and these are the older rules: {failure}"
            yield from map(str, self._keeper.unresolved)
            if self._guard.read_only:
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

    def why_unanswered(self, name: bytes, tally: Tally) -> str:
        """Empty if a search for it would be answered now."""
        found = [self._guard.real_name(name, host) for host in tally.hosts]
        real_names = [each for each in found if each is not None]
        if len(real_names) < len(found):
            return "denied"
        return "" if all(map(self._table.connected, real_names)) else "not found"

    def on_searches(self) -> Iterator[str]:
        def lines() -> Iterator[str]:
            unserved = self._unserved
            yield f"Searches since the start: {self._meters.searches}"
            yield f"Unanswered searches for rarer names, no longer counted: {unserved.forgotten}"
            yield f"{'Searches':>9} {'Cause':9} {'Name':33} Asked by"
            candidates = unserved.most_searched(10 * SEARCH_REPORT_NAMES)
            causes = ((name, tally, self.why_unanswered(name, tally)) for name, tally in candidates)
            for name, tally, cause in islice((it for it in causes if it[2]), SEARCH_REPORT_NAMES):
                askers = ", ".join(f"{host} ({count})" for host, count in tally.askers.items())
                yield f"{tally.searches:9} {cause:9} {as_word(name):33} {askers}"

        return _framed("Search Report", lines())
