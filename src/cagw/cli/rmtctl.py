"""The `rmtctl` command."""

import argparse
import dataclasses
import gc
import json
import os
import signal
import sys
import time
from pathlib import Path

from cagw.cli import views
from cagw.cli.console import reporting
from cagw.cli.parser import Parser, load_host, within
from cagw.cli.program import add_program_options
from cagw.config import DEFAULT_PATH, Host, variables
from cagw.errors import UserError
from cagw.rmt.daemon.overview import summary, verdict
from cagw.rmt.ipc import queries
from cagw.rmt.ipc.activity import MAX_ROWS, MAX_SECONDS

_COMMANDS = {
    "status": "show both nodes, the paths, the drivers and the alarms",
    "check": "one line for monitoring; exits 0 OK, 1 warning, 2 critical, 3 unknown",
    "events": "list each transition with its reason, and each alarm",
    "watch": "show the status and the latest events as they change, until Ctrl-C",
    "top": "show the busiest clients and PVs, and the searches that go unanswered",
    "doctor": "find what is wrong with this node's installation, and say how to repair it",
    "failover": "make the slave master; nobody is disconnected",
    "drain": "move this node's role, service address and live circuits to its partner",
    "undrain": "end a drain, and bring this node's address and circuits back",
    "pause": "turn automatic failover off, on both nodes",
    "resume": "turn automatic failover on again, on both nodes",
    "reload": "read this node's policy files, witnesses and drivers again",
}
_EPILOG = """\
examples:
  rmtctl status
  rmtctl doctor --pv PS1:current            after installing, or when something is wrong
  rmtctl drain && reboot                    then rmtctl undrain; nobody is disconnected
  rmtctl top --json --seconds 5
  rmtctl --config /etc/cagw/beamline.toml --node a failover
"""
_UNKNOWN = 3
_WATCH_SECONDS = 0.2
_WATCH_EVENTS = 10


def main() -> None:
    # Otherwise the collections at exit walk through all that was imported.
    gc.freeze()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    parser = _make_parser()
    try:
        arguments = parser.parse_args()
    except SystemExit as ending:
        # To a monitoring system, the usual 2 for a bad command line would mean a critical pair.
        sys.exit(_UNKNOWN if ending.code and "check" in sys.argv[1:] else ending.code)
    _adopt_variables(arguments.config or DEFAULT_PATH)
    with reporting(parser.prog):
        _run(arguments)


def _adopt_variables(config_path: Path) -> None:
    """Takes on the daemons' environment, so as to mean the same node and ports as they do."""
    given = variables.beside(config_path)
    if os.environ.get("CAGW_NODE"):
        given.pop("CAGW_NODE", None)
    os.environ.update(given)


def _make_parser() -> Parser:
    parser = Parser(
        prog="rmtctl", description="See and command a pair of gateways.", epilog=_EPILOG
    )
    parser.add_pair_options()
    add_program_options(parser)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, text in _COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text)
        command.add_pair_options(default=argparse.SUPPRESS)
    add = {name: command.add_argument for name, command in commands.choices.items()}
    for name in ("status", "top", "doctor"):
        add[name]("--json", action="store_true", help="print one JSON object")
    add["events"]("--json", action="store_true", help="print a JSON object on each line")
    text = "drain even if that disconnects clients, or ends all service"
    add["drain"]("--force", action="store_true", help=text)
    text = "how long to watch for each view (default: 2)"
    add["top"](
        "--seconds", type=within(float, 0.1, MAX_SECONDS), default=2.0, metavar="S", help=text
    )
    text = "the length of each table (default: 10)"
    add["top"]("--rows", type=within(int, 1, MAX_ROWS), default=10, metavar="N", help=text)
    add["top"]("--once", action="store_true", help="show one view, and exit")
    text = "a PV that an IOC must answer for; may be repeated"
    add["doctor"]("--pv", action="append", default=[], help=text)
    text = "check only the files and this host's addresses, and send nothing"
    add["doctor"]("--offline", action="store_true", help=text)
    return parser


def _run(arguments: argparse.Namespace) -> None:
    if arguments.command == "check":
        sys.exit(_check(arguments))
    if arguments.command == "doctor":
        # Imported here because it needs most of the gateway.
        from cagw.cli import doctor

        sys.exit(doctor.run(arguments))
    host = load_host(arguments)
    match arguments.command:
        case "status":
            status = queries.status(host)
            print(status.model_dump_json() if arguments.json else views.status_text(status, host))
        case "events":
            for event in queries.events(host):
                print(event.model_dump_json() if arguments.json else views.event_line(event))
        case "watch":
            _watch(host)
        case "top":
            _top(host, arguments)
        case command:
            print(queries.order(host, command, getattr(arguments, "force", False)))


def _check(arguments: argparse.Namespace) -> int:
    try:
        status = queries.status(load_host(arguments))
    except UserError as error:
        print(f"UNKNOWN: {str(error).splitlines()[0]}")
        return _UNKNOWN
    code, word = verdict(status)
    # Nagios takes whatever follows a bar for figures.
    print(f"{word}: {summary(status).replace('|', '/')} | failovers={status.failovers}c")
    return code


def _watch(host: Host) -> None:
    """A terminal is redrawn. Anything else gets a new view when something has happened."""
    shown: object = None
    while True:
        try:
            status, events = queries.status(host), queries.events(host)
            view = "\n".join(
                [
                    views.status_text(status, host),
                    "",
                    *map(views.event_line, events[-_WATCH_EVENTS:]),
                ]
            )
            news: object = status.state, events[-1:]
        except UserError as error:
            view = news = str(error)
        if shown != (shown := view if sys.stdout.isatty() else news):
            views.redraw(view)
        time.sleep(_WATCH_SECONDS)


def _top(host: Host, arguments: argparse.Namespace) -> None:
    while True:
        activity = queries.activity(host, arguments.seconds, arguments.rows)
        view = views.activity_text(host.name, activity)
        if arguments.json or arguments.once or not sys.stdout.isatty():
            print(json.dumps(dataclasses.asdict(activity)) if arguments.json else view)
            return
        views.redraw(view)


if __name__ == "__main__":
    main()
