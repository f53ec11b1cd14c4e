"""What `rmtctl` shows, as text."""

import sys
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import groupby

from cagw.config import Host
from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.daemon.remedies import remedy_for_alarm
from cagw.rmt.ipc.activity import Activity
from cagw.rmt.ipc.messages import ArbiterStatus, Event, Status

_CLEAR_SCREEN = "\x1b[H\x1b[2J"
_WIDEST_CELL = 60


def redraw(view: str) -> None:
    print(_CLEAR_SCREEN * sys.stdout.isatty() + view, end="\n\n", flush=True)


def event_line(event: Event) -> str:
    when = datetime.fromtimestamp(event.time).isoformat(" ", "milliseconds")
    return f"{when}  {event.kind:8}  {event.text}"


def _circuit_rows(counts: CircuitCounts) -> list[tuple[str, str]]:
    why = f"; the rest are not, because {counts.why_unprotected}" if counts.why_unprotected else ""
    rows = [("circuits", f"{counts.protected} of {counts.open} protected against a crash{why}")]
    if counts.past_budget:
        text = "past the journal's budget, so a crash in mid-message would reset them"
        rows.append(("", f"{counts.past_budget} {text}; raise pair.journal_mbit"))
    if counts.shared_writes:
        rows.append(("", f"{counts.shared_writes} writes so far have had no write circuit"))
    if counts.resumed or counts.reset:
        rows.append(("taken over", f"{counts.resumed} resumed, {sum(counts.reset.values())} reset"))
    return rows + [("", f"{count} reset because {why}") for why, count in counts.reset.items()]


def _arbiter_text(arbiter: ArbiterStatus) -> str:
    if arbiter.failure:
        return "FAILING"
    return f"ok, {arbiter.holder} holds the lease" if arbiter.holder else "ok, the lease is free"


def _alarm_rows(status: Status, host: Host) -> list[tuple[str, str]]:
    """Neighbouring alarms that have the same remedy show it once, under the last of them."""
    rows = []
    for remedy, alarms in groupby(status.alarms, lambda it: remedy_for_alarm(it, status, host)):
        rows += [("ALARM", alarm) for alarm in alarms]
        if remedy:
            rows.append(("", f"-> {remedy}"))
    return rows or [("alarms", "none")]


def status_text(status: Status, host: Host) -> str:
    partner = status.partner
    minutes, seconds = divmod(int(status.seconds_in_state), 60)
    age = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    addresses = [
        f"{home}'s on {' and '.join(on) or 'no node'}" for home, on in status.addresses.items()
    ]
    drivers: Iterable[str] = (
        f"{name} {'FAILING' if each.faults else 'warning' if each.warnings else 'ok'}"
        for name, each in status.drivers.items()
    )
    last = f"; the last because {status.last_failover}" if status.failovers else ""
    unheard = ": no heartbeat comes from it" if partner.state == "UNKNOWN" else ""
    paths = [f"{path} {state}" for path, state in status.paths.items()]
    paths += [f"IOC network {status.ioc_path.state}"] if status.ioc_path else []
    rows = [
        (f"node {status.node}", f"{status.state} for {age}: {status.reason}"),
        (f"partner {partner.node}", partner.state + unheard),
        ("heartbeats", ", ".join(paths)),
        *([("takeover", f"slow: {status.slow_takeover}")] if status.slow_takeover else []),
        *([("arbiter", _arbiter_text(status.arbiter))] if status.arbiter else []),
        ("drivers", ", ".join(drivers)),
        *([("addresses", ", ".join(addresses))] if addresses else []),
        *(_circuit_rows(status.circuits) if status.circuits else []),
        ("failovers", f"{status.failovers}{last}"),
        *_alarm_rows(status, host),
    ]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


def activity_text(node: str, now: Activity) -> str:
    head = (
        f"node {node}, over {now.seconds:.1f} s: CPU {now.cpu:.0%}, "
        f"{_figure(now.updates)} updates/s, {_figure(now.searches)} searches/s\n"
        f"clients {now.circuits}, IOCs {now.iocs}, "
        f"PVs {now.connected_pvs} connected and {now.unconnected_pvs} not"
    )
    clients = [
        [
            *(it.address, f"{it.user}@{it.host}"),
            *(it.channels, it.updates, it.requests, it.bytes_out, it.bytes_in),
        ]
        for it in now.clients
    ]
    pvs = [
        [it.name, it.ioc, it.channels, it.events, it.updates, it.requests, it.bytes_out]
        for it in now.pvs
    ]
    searches = [
        [it.name, it.cause, it.rate, it.searches, " ".join(it.askers)] for it in now.unanswered
    ]
    tables = (
        _table("CLIENT,USER,CHANNELS,UPDATES/S,REQUESTS/S,B/S OUT,B/S IN", clients),
        _table("PV,IOC,CHANNELS,EVENTS/S,UPDATES/S,REQUESTS/S,B/S OUT", pvs),
        _table("UNANSWERED,CAUSE,SEARCHES/S,IN ALL,ASKED BY", searches),
    )
    return "\n\n".join([head, *tables])


def _table(heads: str, rows: Sequence[Sequence[object]]) -> str:
    if not rows:
        return f"{heads.partition(',')[0]}  none"
    lines = [heads.split(","), *([_cell(each) for each in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if isinstance(each, str) else str.rjust for each in rows[0]]
    return "\n".join(
        "  ".join(pad(it, size) for pad, it, size in zip(pads, line, widths, strict=True)).rstrip()
        for line in lines
    )


def _cell(value: object) -> str:
    text = _figure(value) if isinstance(value, float) else str(value)
    return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."


def _figure(number: float) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= 10 * size:
            return f"{number / size:.0f}{letter}"
    return f"{number:.1f}".removesuffix(".0") if number < 10 else f"{number:.0f}"
