"""The `rmtctl` command."""

import argparse
import sys
import time
from collections.abc import Iterable
from datetime import datetime

import trio

from cagw.cli.common import Parser, load_host, reporting
from cagw.config import Host
from cagw.errors import UserError
from cagw.rmt import queries
from cagw.rmt.circuit_counts import CircuitCounts
from cagw.rmt.messages import Event, Status
from cagw.rmt.overview import summary, verdict

_COMMANDS = {
    "status": "show both nodes, the paths, the drivers and the alarms",
    "check": "one line for monitoring; exits 0 OK, 1 warning, 2 critical, 3 unknown",
    "events": "list each transition with its reason, and each alarm",
    "watch": "show the status and the latest events as they change, until Ctrl-C",
    "failover": "make the slave master; nobody is disconnected",
    "drain": "move this node's role, service address and live circuits to its partner",
    "undrain": "bring its address and circuits back",
    "pause": "turn automatic failover off, on both nodes",
    "resume": "turn it on again",
    "reload": "read this node's policy files, witnesses and drivers again",
}
_UNKNOWN = 3
_WATCH_SECONDS = 0.2
_WATCH_EVENTS = 10
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def main() -> None:
    parser = Parser(prog="rmtctl", description="See and command a pair of gateways.")
    parser.add_pair_options()
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, text in _COMMANDS.items():
        commands.add_parser(name, help=text, description=text)
    for command in commands.choices.values():
        command.add_pair_options(default=argparse.SUPPRESS)
    for name, text in (("status", "print one JSON object"), ("events", "print one on each line")):
        commands.choices[name].add_argument("--json", action="store_true", help=text)
    commands.choices["drain"].add_argument(
        "--force", action="store_true", help="even if that disconnects clients, or ends all service"
    )
    arguments = parser.parse_args()
    with reporting(parser.prog):
        _run(arguments)


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "check":
        sys.exit(_check(arguments))
    host = load_host(arguments)
    match arguments.command:
        case "status":
            status = trio.run(queries.status, host)
            print(status.model_dump_json() if arguments.json else _as_text(status))
        case "events":
            for event in trio.run(queries.events, host):
                print(event.model_dump_json() if arguments.json else _as_line(event))
        case "watch":
            _watch(host)
        case command:
            print(trio.run(queries.order, host, command, getattr(arguments, "force", False)))


def _check(arguments: argparse.Namespace) -> int:
    try:
        status = trio.run(queries.status, load_host(arguments))
    except UserError as error:
        print(f"UNKNOWN: {str(error).splitlines()[0]}")
        return _UNKNOWN
    code, word = verdict(status)
    print(f"{word}: {summary(status)} | failovers={status.failovers}c")
    return code


def _watch(host: Host) -> None:
    """A terminal is redrawn. Anything else gets a new view when something has happened."""
    shown: object = None
    while True:
        try:
            status, events = trio.run(queries.status, host), trio.run(queries.events, host)
            view = "\n".join([_as_text(status), "", *map(_as_line, events[-_WATCH_EVENTS:])])
            news: object = status.state, events[-1:]
        except UserError as error:
            view = news = str(error)
        if sys.stdout.isatty():
            news, view = view, _CLEAR_SCREEN + view
        if news != shown:
            shown = news
            print(view, end="\n\n", flush=True)
        time.sleep(_WATCH_SECONDS)


def _as_line(event: Event) -> str:
    when = datetime.fromtimestamp(event.time).isoformat(" ", "milliseconds")
    return f"{when}  {event.kind:8}  {event.text}"


def _circuit_rows(counts: CircuitCounts) -> list[tuple[str, str]]:
    why = f"; not the rest, because {counts.why_unprotected}" if counts.why_unprotected else ""
    rows = [("circuits", f"{counts.protected} of {counts.open} protected{why}")]
    if counts.resumed or counts.reset:
        rows.append(("taken over", f"{counts.resumed} resumed, {sum(counts.reset.values())} reset"))
    return rows + [("", f"{count} reset because {why}") for why, count in counts.reset.items()]


def _as_text(status: Status) -> str:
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
    rows = [
        (f"node {status.node}", f"{status.state} for {age}: {status.reason}"),
        (f"partner {partner.node}", partner.state),
        ("heartbeats", ", ".join(f"{path} {state}" for path, state in status.paths.items())),
        ("drivers", ", ".join(drivers)),
        *([("addresses", ", ".join(addresses))] if addresses else []),
        *(_circuit_rows(status.circuits) if status.circuits else []),
        ("failovers", f"{status.failovers}{last}"),
        *([("ALARM", alarm) for alarm in status.alarms] or [("alarms", "none")]),
    ]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


if __name__ == "__main__":
    main()
