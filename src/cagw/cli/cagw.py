"""The `cagw` command."""

import importlib
import os
import sys
from dataclasses import replace
from typing import Any

from cagw.ca.environment import Environment
from cagw.cli import flags
from cagw.cli.console import reporting
from cagw.cli.parser import Parser
from cagw.cli.program import add_program_options
from cagw.gateway.process import run_gateway
from cagw.gateway.setup.settings import settle
from cagw.system.config_path import DEFAULT_PATH

# Each is a module here with `make_parser` and `main`, which is imported only when it is needed.
_COMMANDS = {
    "init": "write a pair's configuration and key",
    "check": "find what would stop a start, and mistakes in the policy",
    "explain": "show what a client would get for a PV, and why",
    "demo": "run a pair and an example IOC on this host",
    "lab": "inject faults into a pair, and time its recovery",
    "bench": "measure this gateway, alone or beside another",
}
_EPILOG = """\
commands, each with its own --help:
{}
examples:
  cagw -sip 192.0.2.11 -cip 198.51.100.255     a gateway on its own
  cagw --config pair.toml --node a             one node of a pair
  cagw explain PS1:current --user ann --host desk
""".format("".join(f"  cagw {name:9}{text}\n" for name, text in _COMMANDS.items()))
_PAIR_IS_IGNORED = (
    f"this is a single gateway, which ignores {DEFAULT_PATH}; "
    f"to run this host's node of the pair, give --config {DEFAULT_PATH}"
)


def main() -> None:
    words = sys.argv[1:]
    with reporting("cagw"):
        if words and words[0] in _COMMANDS:
            _command(words[0]).main(words[1:])
            return
        parser, env = _make_parser(), Environment(os.environ)
        arguments = flags.parse_words(parser, words)
        options = flags.options_from(arguments, env)
        settings = settle(options, env)
        if arguments.config is None and arguments.node is None and os.access(DEFAULT_PATH, os.F_OK):
            settings = replace(settings, warnings=(_PAIR_IS_IGNORED, *settings.warnings))
        run_gateway(options, settings)


def _command(name: str) -> Any:
    return importlib.import_module(f"cagw.cli.{name}")


def _make_parser() -> Parser:
    parser = flags.make_parser("cagw", "An EPICS Channel Access gateway.", _EPILOG)
    add_program_options(parser, _with_commands)
    return parser


def _with_commands() -> Parser:
    parser = _make_parser()
    commands = parser.add_subparsers()
    for name, text in _COMMANDS.items():
        commands.add_parser(name, help=text, parents=[_command(name).make_parser()], add_help=False)
    return parser


if __name__ == "__main__":
    main()
