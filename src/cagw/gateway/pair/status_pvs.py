"""The PVs that show a node's place in its pair."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from cagw.ca import dbr
from cagw.ca.dbr import Scalar
from cagw.gateway.admin.status_server import StatusPv
from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.heartbeat import Path
from cagw.rmt.core.machine import State
from cagw.rmt.ipc.follower import Follower
from cagw.rmt.ipc.messages import Status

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


def pair_pvs(follower: Follower) -> dict[str, StatusPv]:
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
        ("reason", "Why this node entered its state", lambda it: Scalar(it.reason), _NO_TEXT),
        ("failovers", "Failovers to or from this node", lambda it: Scalar(it.failovers), Scalar(0)),
        (
            "lastFailover",
            "Reason for the last failover",
            lambda it: Scalar(it.last_failover),
            _NO_TEXT,
        ),
        ("alarms", "Number of alarms", lambda it: count(len(it.alarms)), Scalar(0)),
        ("alarmText", "The alarms", lambda it: Scalar("; ".join(it.alarms)), _NO_TEXT),
        ("paused", "Automatic failover is paused", lambda it: count(it.paused), Scalar(0)),
        ("drained", "This node is drained", lambda it: count(it.drained), Scalar(0)),
        *((f"path:{it}", f"The {it} heartbeat", partial(path, it), no_path) for it in Path),
    ]
    return {f"rmt:{name}": _pv(follower, text, read, unknown) for name, text, read, unknown in rows}


def driver_pvs(follower: Follower, names: Iterable[str]) -> dict[str, StatusPv]:
    # In a PV name a dot would begin a field.
    return {
        f"rmt:driver:{name.replace('.', ':')}": _pv(follower, name, partial(_driver, name))
        for name in names
    }


def circuit_pvs(counts: Callable[[], CircuitCounts]) -> dict[str, StatusPv]:
    def unprotected() -> Scalar:
        now = counts()
        return Scalar(now.open - now.protected)

    def reasons() -> Scalar:
        resets = sorted(counts().reset.items(), key=lambda item: -item[1])
        return Scalar("; ".join(f"{count}: {reason}" for reason, count in resets))

    rows: list[tuple[str, str, Callable[[], Scalar]]] = [
        ("protected", "Circuits its partner could resume", lambda: Scalar(counts().protected)),
        ("unprotected", "Circuits its partner would reset", unprotected),
        (
            "whyUnprotected",
            "Why circuits are unprotected",
            lambda: Scalar(counts().why_unprotected),
        ),
        ("pastBudget", "Circuits past the journal's budget", lambda: Scalar(counts().past_budget)),
        ("resumed", "Its partner's circuits resumed", lambda: Scalar(counts().resumed)),
        ("reset", "Circuits reset", lambda: Scalar(sum(counts().reset.values()))),
        ("whyReset", "Why circuits were reset", reasons),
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


def _pv(
    follower: Follower,
    description: str,
    read: Callable[[Status], Scalar],
    unknown: Scalar = _NO_TEXT,
) -> StatusPv:
    def value() -> Scalar:
        status = follower.status
        return read(status) if status else replace(unknown, severity=dbr.INVALID_ALARM)

    return StatusPv(description, value)
