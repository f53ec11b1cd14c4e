"""The `cagw` command."""

import os
import sys

from cagw.ca.environment import Environment
from cagw.cli import flags, policy_commands
from cagw.cli.common import Parser, reporting
from cagw.gateway.process import run_gateway
from cagw.gateway.settings import settle

_EPILOG = """\
examples:
  cagw -sip 192.0.2.11 -cip 198.51.100.255     a gateway on its own
  cagw --config pair.toml --node a             one node of a pair
  cagw check                                   find mistakes in the pvlist and the access file
  cagw explain PV --user U --host H            what that client would get, and why
  cagw demo                                    a pair and an example IOC on this host
  cagw lab                                     bring faults on a pair, and time what follows
  cagw bench                                   measure it, alone or beside another gateway
"""


def main() -> None:
    words = sys.argv[1:]
    commands = {
        "demo": _demo,
        "lab": _lab,
        "bench": _bench,
        "check": policy_commands.check,
        "explain": policy_commands.explain,
    }
    with reporting("cagw"):
        if words and words[0] in commands:
            commands[words[0]](words[1:])
            return
        parser = flags.make_parser("cagw", "An EPICS Channel Access gateway.", _EPILOG)
        env = Environment(os.environ)
        options = flags.options_from(flags.parse_words(parser, words), env)
        run_gateway(options, settle(options, env))


def _lab(words: list[str]) -> None:
    from cagw.cli import lab

    lab.main(words)


def _bench(words: list[str]) -> None:
    from cagw.cli import bench

    bench.main(words)


def _demo(words: list[str]) -> None:
    parser = Parser(
        prog="cagw demo",
        description="Run a pair of gateways and an example IOC on loopback, without root.",
    )
    parser.add_argument(
        "--stay", action="store_true", help="stay up afterwards for your own clients, until Ctrl-C"
    )
    arguments = parser.parse_args(words)
    from cagw.lab.demo import run_demo

    run_demo(stay=arguments.stay)


if __name__ == "__main__":
    main()
