"""The `rmtctl` command."""

import argparse

import trio

from cagw.cli.common import Parser, load_host, reporting
from cagw.errors import UserError
from cagw.rmt import queries
from cagw.rmt.messages import Status

_NOT_BUILT = ("drain", "undrain")


def main() -> None:
    parser = Parser(prog="rmtctl", description="See and command a pair of gateways.")
    parser.add_pair_options()
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    status = commands.add_parser("status", help="show both nodes, the paths and the alarms")
    status.add_argument("--json", action="store_true", help="print one JSON object")
    commands.add_parser("failover", help="make the slave master; nobody is disconnected")
    for name in _NOT_BUILT:
        commands.add_parser(name)
    for command in commands.choices.values():
        command.add_pair_options(default=argparse.SUPPRESS)
    arguments = parser.parse_args()
    with reporting(parser.prog):
        if arguments.command in _NOT_BUILT:
            raise UserError(f"{arguments.command}: this release does not support it")
        host = load_host(arguments)
        if arguments.command == "failover":
            print(trio.run(queries.fail_over, host))
        else:
            answer = trio.run(queries.status, host)
            print(answer.model_dump_json() if arguments.json else _as_text(answer))


def _as_text(status: Status) -> str:
    partner = status.partner
    minutes, seconds = divmod(int(status.seconds_in_state), 60)
    age = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    drivers = (
        f"{name} {'FAILING' if each.faults else 'warning' if each.warnings else 'ok'}"
        for name, each in status.drivers.items()
    )
    rows = [
        (f"node {status.node}", f"{status.state} for {age}: {status.reason}"),
        (f"partner {partner.node}", partner.state),
        ("heartbeats", ", ".join(f"{path} {state}" for path, state in status.paths.items())),
        ("drivers", ", ".join(drivers)),
        *([("ALARM", alarm) for alarm in status.alarms] or [("alarms", "none")]),
    ]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


if __name__ == "__main__":
    main()
