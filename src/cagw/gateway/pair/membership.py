"""The worker as a node of a pair: it obeys `rmtd`, and shows the pair in status PVs."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import trio

from cagw.ca import dbr
from cagw.ca.dbr import Scalar
from cagw.errors import UserError
from cagw.gateway.clients import Clients
from cagw.gateway.options import Supervision
from cagw.gateway.pair.inquiries import serve_inquiries
from cagw.gateway.pair.rescue import Rescue
from cagw.gateway.policy_keeper import PolicyKeeper
from cagw.gateway.status_server import StatusPv
from cagw.rmt.circuit_counts import CircuitCounts
from cagw.rmt.follower import Follower
from cagw.rmt.heartbeat import Path
from cagw.rmt.lease import Lease
from cagw.rmt.machine import State
from cagw.rmt.messages import Condition, Hello, Status

log = logging.getLogger(__name__)

_UNKNOWN = "UNKNOWN"
_NO_TEXT = Scalar(_UNKNOWN, severity=dbr.INVALID_ALARM)
_STATES = (*State, _UNKNOWN)
_PATH_STATES = ("up", "down", _UNKNOWN)
_SEVERITIES: dict[str, int] = {
    State.MASTER: 0,
    State.SLAVE: 0,
    State.INITIAL: dbr.MINOR_ALARM,
    State.CMD_TO_FAIL: dbr.MINOR_ALARM,
}


class Membership:
    def __init__(
        self,
        supervision: Supervision,
        lease: Lease,
        keeper: PolicyKeeper,
        announce: Callable[[], None],
        add_pvs: Callable[[dict[str, StatusPv]], None],
        clients: Clients,
    ) -> None:
        service = supervision.service
        self._rescue = Rescue(service, supervision.run_dir, lease, clients) if service else None
        hello = Hello(node=supervision.node, driver="worker")
        self.follower = Follower(supervision.run_dir, hello, lease, self)
        self._digests = supervision.digests
        self._serve_inquiries = partial(serve_inquiries, supervision.run_dir, clients)
        self._lease = lease
        self._keeper = keeper
        self._announce = announce
        self._add_pvs = add_pvs
        self._was_active = False
        self._drivers: set[str] = set()
        add_pvs(self._pair_pvs())
        if rescue := self._rescue:
            known = StatusPv("Its partner's circuits", lambda: Scalar(rescue.partner_circuits()))
            add_pvs({"rmt:partnerCircuits": known})
            self.follower.moves, self.follower.circuits = rescue.moves.progress, rescue.counts
            rescue.moves.on_progress = self.follower.report
        add_pvs(_circuit_pvs(rescue.counts if rescue else partial(_unprotected, clients)))
        self._show_drivers(supervision.drivers)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.follower.run)
            nursery.start_soon(self._serve_inquiries)
            if self._rescue:
                nursery.start_soon(self._rescue.run)

    async def leave(self) -> None:
        if self._rescue:
            await self.follower.await_drain()
            await self._rescue.moves.linger()

    def comply(self) -> tuple[Condition, dict[str, Condition]]:
        if self._lease.active != self._was_active:
            self._was_active = not self._was_active
            log.info("answering searches" if self._was_active else "no longer answering searches")
            if self._was_active:
                self._announce()
        if status := self.follower.status:
            self._show_drivers(status.drivers)
        failure = self._keeper.failure
        warnings: tuple[str, ...] = (f"reload failed: {failure[:200]}",) if failure else ()
        if self._rescue:
            if self._rescue.follow_lease():
                self._announce()
            warnings += self._rescue.warnings()
        return Condition(running=self._was_active, warnings=warnings), {}

    def digests(self) -> dict[str, str]:
        return self._digests | self._keeper.digests

    async def reload(self) -> None:
        await self._keeper.reload()
        if self._keeper.failure:
            raise UserError(self._keeper.failure)

    def _pair_pvs(self) -> dict[str, StatusPv]:
        def state(text: str) -> Scalar:
            return Scalar(text, severity=_SEVERITIES.get(text, dbr.MAJOR_ALARM), states=_STATES)

        def path(which: Path, status: Status) -> Scalar:
            # One path down is a minor alarm, and both a major one.
            lost, own = list(status.paths.values()).count("down"), status.paths[which]
            return Scalar(own, severity=lost * (own == "down"), states=_PATH_STATES)

        def count(number: int) -> Scalar:
            return Scalar(number, severity=dbr.MINOR_ALARM * bool(number))

        no_state, no_path = state(_UNKNOWN), Scalar(_UNKNOWN, states=_PATH_STATES)
        rows: list[tuple[str, str, Callable[[Status], Scalar], Scalar]] = [
            ("state", "State of this node", lambda it: state(it.state), no_state),
            ("partnerState", "State of its partner", lambda it: state(it.partner.state), no_state),
            ("reason", "Why it entered its state", lambda it: Scalar(it.reason), _NO_TEXT),
            ("failovers", "Moves of the role", lambda it: Scalar(it.failovers), Scalar(0)),
            ("lastFailover", "Why it last moved", lambda it: Scalar(it.last_failover), _NO_TEXT),
            ("alarms", "Number of alarms", lambda it: count(len(it.alarms)), Scalar(0)),
            ("alarmText", "The alarms", lambda it: Scalar("; ".join(it.alarms)), _NO_TEXT),
            ("paused", "Automatic failover is paused", lambda it: count(it.paused), Scalar(0)),
            ("drained", "This node is drained", lambda it: count(it.drained), Scalar(0)),
            *((f"path:{it}", f"The {it} heartbeat", partial(path, it), no_path) for it in Path),
        ]
        return {f"rmt:{name}": self._pv(text, read, unknown) for name, text, read, unknown in rows}

    def _show_drivers(self, names: Iterable[str]) -> None:
        if new := set(names) - self._drivers:
            self._drivers |= new
            # In a PV name a dot would begin a field.
            self._add_pvs(
                {
                    f"rmt:driver:{name.replace('.', ':')}": self._pv(name, partial(_driver, name))
                    for name in new
                }
            )

    def _pv(
        self, description: str, read: Callable[[Status], Scalar], unknown: Scalar = _NO_TEXT
    ) -> StatusPv:
        def value() -> Scalar:
            status = self.follower.status
            return read(status) if status else replace(unknown, severity=dbr.INVALID_ALARM)

        return StatusPv(description, value)


def _unprotected(clients: Clients) -> CircuitCounts:
    return CircuitCounts(clients.count(), why_unprotected="there are no service addresses")


def _circuit_pvs(counts: Callable[[], CircuitCounts]) -> dict[str, StatusPv]:
    def unprotected() -> Scalar:
        now = counts()
        return Scalar(now.open - now.protected)

    def reasons() -> Scalar:
        resets = sorted(counts().reset.items(), key=lambda item: -item[1])
        return Scalar("; ".join(f"{count}: {reason}" for reason, count in resets))

    rows: list[tuple[str, str, Callable[[], Scalar]]] = [
        ("protected", "Circuits its partner could resume", lambda: Scalar(counts().protected)),
        ("unprotected", "Circuits its partner would reset", unprotected),
        ("whyUnprotected", "Why it would", lambda: Scalar(counts().why_unprotected)),
        ("resumed", "Its partner's circuits resumed", lambda: Scalar(counts().resumed)),
        ("reset", "Its partner's circuits reset", lambda: Scalar(sum(counts().reset.values()))),
        ("whyReset", "Why they were", reasons),
    ]
    return {f"rmt:circuits:{name}": StatusPv(text, read) for name, text, read in rows}


def _driver(name: str, status: Status) -> Scalar:
    condition = status.drivers.get(name)
    if condition is None:
        return _NO_TEXT
    if condition.faults:
        return Scalar(condition.faults[0], severity=dbr.MAJOR_ALARM)
    if condition.warnings:
        return Scalar(condition.warnings[0], severity=dbr.MINOR_ALARM)
    return Scalar("OK")
