"""Which PVs the gateway has of its own, and where each gets its value."""

import os
from collections.abc import Callable
from functools import partial
from time import monotonic

from cagw.ca import dbr
from cagw.ca.dbr import Scalar
from cagw.gateway.admin.operations import Action, Operations
from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.admin.status_server import StatusPv
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.loop.meters import Rates
from cagw.gateway.loop.pump import Pump
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.pv import CONNECTED, UNCONNECTED, PvState
from cagw.gateway.upstream.pv_table import PvTable
from cagw.system import logs
from cagw.system.resources import count_descriptors

_COUNTS = {
    "pvtotal": ("PVs in any state", CONNECTED + UNCONNECTED),
    "vctotal": ("PVs served to clients", (PvState.ACTIVE,)),
    "connected": ("PVs connected to an IOC", CONNECTED),
    "active": ("Connected PVs with clients", (PvState.ACTIVE,)),
    "inactive": ("Connected PVs without clients", (PvState.INACTIVE,)),
    "unconnected": ("PVs not connected to an IOC", UNCONNECTED),
    "connecting": ("PVs just asked for", (PvState.CONNECTING,)),
    "dead": ("PVs that no IOC has answered for", (PvState.DEAD,)),
    "disconnected": ("PVs whose IOC was lost", (PvState.DISCONNECTED,)),
}
# The meters that each rate adds or takes away.
_RATES = {
    "clientEventRate": ("Messages from IOCs", {"ioc_events": 1, "other_ioc_messages": 1}),
    "clientPostRate": ("Updates from IOCs", {"ioc_events": 1}),
    "serverPostRate": ("Updates due to clients", {"posts": 1}),
    "serverEventRate": ("Updates sent to clients", {"posts": 1, "superseded": -1}),
    "existTestRate": ("Searches from clients", {"searches": 1}),
    "loopRate": ("Passes of the main loop", {"passes": 1}),
}
_POLICY_STATES = ("OK", "Reload failed", "Host unresolved", "PVs withheld")
_FLAGS = {
    "commandFlag": ("Run the command file", Action.COMMAND_FILE),
    "report1Flag": ("Report on clients", Action.R1),
    "report2Flag": ("Report on PVs", Action.R2),
    "report3Flag": ("Report on the policy", Action.R3),
    "report4Flag": ("Report on unanswered searches", Action.R4),
    "newAsFlag": ("Reload the pvlist and access file", Action.AS),
    "quitFlag": ("Stop the gateway", Action.QUIT),
    "quitServerFlag": ("Stop the gateway and its server", Action.QUIT_SERVER),
}


def status_pvs(
    clients: Clients,
    iocs: Iocs,
    table: PvTable,
    put_log: PutLog,
    pump: Pump,
    rates: Rates,
    operations: Operations,
    keeper: PolicyKeeper,
) -> dict[str, StatusPv]:
    def rate(weights: dict[str, int]) -> float:
        return sum(rates.per_second[meter] * weight for meter, weight in weights.items())

    def policy() -> Scalar:
        if keeper.failure:
            state, severity = "Reload failed", dbr.MAJOR_ALARM
        elif keeper.withholding:
            state, severity = "PVs withheld", dbr.MAJOR_ALARM
        elif keeper.unresolved:
            state, severity = "Host unresolved", dbr.MINOR_ALARM
        else:
            state, severity = "OK", 0
        return Scalar(state, severity=severity, states=_POLICY_STATES)

    started = monotonic()
    pvs = {
        "heartbeat": _number("Seconds since the start", lambda: int(monotonic() - started), "s"),
        "clients": _number("Circuits from clients", clients.count),
        "iocs": _number("IOCs that are connected", iocs.count_connected),
        "fd": _number("Open file descriptors", count_descriptors),
        "cpuFract": _number("Share of one CPU in use", lambda: rates.per_second["cpu"], "", 3),
        "load": _number("Load average of the host", lambda: os.getloadavg()[0], "", 3),
        "longestHold": _number(
            "Longest step of the main loop", lambda: pump.longest_hold * 1e3, "ms"
        ),
        "policy": StatusPv("State of the policy and its hosts", policy),
        "logDropped": _losses("Log lines dropped", logs.dropped_lines),
        "putLogDropped": _losses("Put log lines dropped", put_log.dropped_lines),
    }
    for name, (description, states) in _COUNTS.items():
        pvs[name] = _number(description, partial(table.count, *states))
    for name, (description, weights) in _RATES.items():
        pvs[name] = _number(description, partial(rate, weights), "Hz", 2)
    for kind in Overload:
        count = partial(pump.meters.overloads.__getitem__, kind)
        pvs[f"overload:{kind.name}"] = _number(kind, count)
    for name, (description, action) in _FLAGS.items():
        flag = _number(description, partial(operations.is_pending, action))
        pvs[name] = StatusPv(description, flag.read, partial(operations.request, action))
    return pvs


def _number(
    description: str, read: Callable[[], float], units: str = "", precision: int = 0
) -> StatusPv:
    return StatusPv(description, lambda: Scalar(read(), units=units, precision=precision))


def _losses(description: str, read: Callable[[], int]) -> StatusPv:
    return StatusPv(description, lambda: Scalar(read(), severity=dbr.MINOR_ALARM * bool(read())))
