"""The worker's command line: the C++ gateway's flags, or a pair's configuration."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

from cagw.ca.addresses import parse_address_list, parse_port
from cagw.ca.environment import Environment, parse_seconds
from cagw.cli.common import Parser, load_host
from cagw.gateway.settings import Options, Timeouts, pair_options

T = TypeVar("T")

NOT_BUILT = (
    *("-access", "-archive", "-cache", "-caputlog", "-command", "-debug", "-gid", "-home"),
    *("-log", "-mask", "-no_cache", "-putlog", "-pvlist", "-report", "-ro", "-server", "-uid"),
)
_TIMEOUTS = {
    "connect_timeout": "how long a new PV is connecting before it is dead",
    "inactive_timeout": "how long a PV without clients stays connected",
    "dead_timeout": "how long a dead PV is searched for",
    "disconnect_timeout": "how long a PV whose IOC was lost is searched for",
    "reconnect_inhibit": "the least time between beacon anomalies",
}
# The partner must know these, so in a pair they come from the file that both nodes read.
_SHARED = {"sip": "nodes.*.public", "sport": "gateway.port", "prefix": "nodes.*.prefix"}
_EPILOG = """\
examples:
  cagw -sip 192.0.2.11 -cip 198.51.100.255     a gateway on its own
  cagw --config pair.toml --node a             one node of a pair
  cagw demo                                    a pair and an example IOC on this host
"""


def parse(words: Sequence[str], env: Environment) -> Options:
    parser = _parser()
    # Checked here because argparse would take a flag that it lacks for the start of another.
    known = {flag for action in parser._actions for flag in action.option_strings}
    for word in words:
        if word in NOT_BUILT:
            parser.error(f"{word}: this release does not support it")
        if word[:1] == "-" and not word[1:2].isdigit() and word.partition("=")[0] not in known:
            parser.error(f"{word}: no such flag")
    arguments = parser.parse_args(words)
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    options = Options()
    if given.keys() & {"config", "node"}:
        for flag in given.keys() & _SHARED:
            parser.error(f"-{flag}: in a pair, set {_SHARED[flag]} in the configuration instead")
        options = pair_options(load_host(arguments), env)
    timeouts = {key: given.pop(key) for key in _TIMEOUTS if key in given}
    flags = {key: value for key, value in given.items() if key not in ("config", "node")}
    return dataclasses.replace(
        options, **flags, timeouts=dataclasses.replace(options.timeouts, **timeouts)
    )


def _parser() -> Parser:
    parser = Parser(
        prog="cagw", description="An EPICS Channel Access gateway.", epilog=_EPILOG, add_help=False
    )
    add = parser.add_argument
    add("-h", "-help", "--help", action="help", help="show this text")
    hosts, port = _checked(_host_list), _checked(parse_port)
    add("-sip", type=hosts, metavar="HOSTS", help="addresses to serve on (default: all)")
    add("-sport", type=port, metavar="PORT", help="port to serve on (default: as -cport)")
    add("-cip", type=hosts, metavar="HOSTS", help="where to search for IOCs (default: broadcast)")
    add("-cport", type=port, metavar="PORT", help="the IOCs' port (default: 5064)")
    add("-signore", type=hosts, metavar="HOSTS", help="client hosts to ignore")
    add("-prefix", type=_checked(_prefix), help="prefix of the status PVs (default: the host name)")
    for key, meaning in _TIMEOUTS.items():
        text = f"{meaning} (default: {getattr(Timeouts(), key):g})"
        add(f"-{key}", type=_checked(parse_seconds), metavar="SECONDS", help=text)
    parser.add_pair_options()
    return parser


def _checked(parse_value: Callable[[str], T]) -> Callable[[str], T]:
    def convert(text: str) -> T:
        try:
            return parse_value(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _host_list(text: str) -> str:
    if not parse_address_list(text, 1):
        raise ValueError("it is empty; give addresses or host names, separated by spaces")
    return text


def _prefix(text: str) -> str:
    if not (0 < len(text) <= 200 and text.isprintable() and " " not in text):
        raise ValueError(f"{text!r} cannot begin a PV name; give up to 200 characters and no space")
    return text
