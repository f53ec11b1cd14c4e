"""The worker's command line: the C++ gateway's flags, over a configuration file if one is named."""

import argparse
import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import trio

from cagw.ca.addresses import parse_address, parse_port
from cagw.ca.environment import Environment, parse_seconds
from cagw.ca.wire import parse_mask_letters, parse_prefix
from cagw.cli.parser import Parser, within
from cagw.errors import UserError
from cagw.gateway.admin.policy_files import load_policy
from cagw.gateway.setup.limits import MEANINGS, Limits, parse_limit
from cagw.gateway.setup.options import PATH_OPTIONS, Options, choose_home, from_pair, from_table
from cagw.gateway.setup.settings import Timeouts, policy_settings
from cagw.policy.engine import Policy
from cagw.system.host_names import is_numeric, parse_own_address
from cagw.system.signal_names import parse_signal

T = TypeVar("T")

_FILES = {
    "home": "folder of the files below (default: $GATEWAY_HOME, or this one)",
    "pvlist": "which PVs are served (default: gateway.pvlist, if it exists)",
    "access": "who may read and write (default: gateway.access, if it exists)",
    "command": "what SIGUSR1 does (default: gateway.command)",
    "report": "where reports are appended (default: gateway.report)",
    "log": "the log (default: standard error, or gateway.log with -server)",
    "putlog": "where writes under TRAPWRITE are recorded",
}
_TIMEOUTS = {
    "connect_timeout": "how long a new PV is connecting before it is dead",
    "inactive_timeout": "how long a PV without clients stays connected",
    "dead_timeout": "how long a dead PV is searched for",
    "disconnect_timeout": "how long a PV whose IOC was lost is searched for",
    "reconnect_inhibit": "the least time between beacon anomalies",
}
_SWITCHES = {
    "ro": "refuse every write to an IOC",
    "pcre": "read the pvlist's patterns in PCRE style",
    "hag_by_address": "match HAGs by the client's address, not the name that it claims",
    "cache": "answer repeated reads from a subscription",
    "no_cache": "send every read to the IOC (the default)",
    "archive": "pass archive events on (always done)",
    "server": "go into the background, and restart the gateway when it ends",
}
# The partner must know these, so in a pair they come from the file that both nodes read.
_SHARED = {
    "sip": "nodes.*.public",
    "sport": "gateway.sport",
    "prefix": "nodes.*.prefix",
}


def make_parser(prog: str, description: str, epilog: str) -> Parser:
    parser = Parser(
        prog=prog,
        usage="%(prog)s [flags]",
        description=description,
        epilog=epilog,
        add_help=False,
    )
    # A command's own options stay outside the groups, and so come first in its help.
    parser.add_argument("-h", "-help", "--help", action="help", help="show this text")
    add = parser.add_argument_group("where the gateway serves and searches").add_argument
    port = checked(parse_port)
    add("-sip", metavar="HOSTS", help="addresses to serve on (default: all)")
    add("-sport", type=port, metavar="PORT", help="port to serve on (default: as -cport)")
    add("-cip", metavar="HOSTS", help="where to search for IOCs (default: broadcast)")
    add("-cport", type=port, metavar="PORT", help="the IOCs' port (default: 5064)")
    add("-signore", "-ignore", metavar="HOSTS", help="client hosts to ignore")
    add(
        "-prefix",
        type=_checked_text(parse_prefix),
        help="the prefix of the status PVs (default: the host name)",
    )
    add = parser.add_argument_group("its files").add_argument
    for key, meaning in _FILES.items():
        add(f"-{key}", type=Path, metavar="PATH", help=meaning)
    server = _checked_text(lambda text: parse_address(text, 1))
    add("-caputlog", type=server, metavar="HOST:PORT", help="iocLogServer for those writes")
    add = parser.add_argument_group("how it serves").add_argument
    for key, meaning in _SWITCHES.items():
        add(f"-{key}", action="store_true", default=None, help=meaning)
    mask = _checked_text(parse_mask_letters)
    add("-mask", type=mask, metavar="valp", help="events that stand for value and alarm")
    for key, meaning in _TIMEOUTS.items():
        text = f"{meaning} (default: {getattr(Timeouts(), key):g})"
        add(f"-{key}", type=checked(parse_seconds), metavar="SECONDS", help=text)
    add = parser.add_argument_group("its limits").add_argument
    for key, meaning in MEANINGS.items():
        text = f"limit of {meaning} (default: {getattr(Limits(), key)})"
        add(f"-{key}", type=checked(parse_limit), metavar="N", help=text)
    add = parser.add_argument_group("its process, and a partner without rmtd").add_argument
    add(
        "-partner_ip",
        type=_checked_text(_numeric),
        metavar="ADDRESS",
        help="the partner to share the clients with",
    )
    for state in ("alive", "dead"):
        text = f"the signal that says that the partner is {state}"
        add(f"-partner_{state}_sig", type=checked(parse_signal), metavar="SIGNAL", help=text)
    add("-metrics_port", type=port, metavar="PORT", help="serve Prometheus metrics on this port")
    text = "serve the metrics on this address (default: 127.0.0.1)"
    add("-metrics_address", type=checked(parse_own_address), metavar="ADDRESS", help=text)
    add("-uid", metavar="USER", help="run as this user, by number or name")
    add("-gid", metavar="GROUP", help="run as this group, by number or name")
    add(
        "-debug",
        type=within(int, 0, 100),
        metavar="0-100",
        help="1 logs each client, 50 each PV too",
    )
    parser.add_pair_options(may_do_without=True)
    return parser


def parse_words(parser: Parser, words: Sequence[str]) -> argparse.Namespace:
    # Checked here because argparse would take a flag that it lacks for the start of another.
    known = {flag for action in parser._actions for flag in action.option_strings}
    for word in words:
        if word[:1] == "-" and not word[1:2].isdigit() and word.partition("=")[0] not in known:
            parser.error(f"{word}: no such flag")
    arguments = parser.parse_args(words)
    if arguments.cache and arguments.no_cache:
        parser.error("-cache and -no_cache contradict each other; give one")
    return arguments


def options_from(arguments: argparse.Namespace, env: Environment, as_node: bool = True) -> Options:
    """Without `as_node` a pair's file gives only what its two nodes share."""
    options = _from_file(arguments, env, as_node)
    given: dict[str, Any] = {
        field.name: value
        for field in dataclasses.fields(Options)
        if (value := getattr(arguments, field.name, None)) is not None
    }
    if options.pairing and (shared := sorted(given.keys() & _SHARED)):
        raise UserError(f"-{shared[0]}: in a pair, set {_SHARED[shared[0]]} in the configuration")
    if options.pairing and "partner_ip" in given:
        raise UserError("-partner_ip: in a pair rmtd tells the worker of its partner; remove it")
    given["keys"] = keys = {key: it for key, it in options.keys.items() if key not in given}
    home = choose_home(given.get("home") or options.home, env, keys.get("home", "-home"))
    given["home"] = home
    for key in (given.keys() & PATH_OPTIONS) - {"home"}:
        given[key] = (home or Path()) / given[key]
    if arguments.no_cache:
        given["cache"] = False
    limits = {key: value for key in MEANINGS if (value := getattr(arguments, key, None))}
    return dataclasses.replace(
        options, **given, limits=dataclasses.replace(options.limits, **limits)
    )


def policy_from(arguments: argparse.Namespace) -> tuple[Policy, bool]:
    """The policy that a gateway would load, and whether the gateway would be read-only."""
    options = options_from(arguments, Environment(os.environ), as_node=False)
    return trio.run(load_policy, policy_settings(options)), options.ro


def _from_file(arguments: argparse.Namespace, env: Environment, as_node: bool) -> Options:
    if arguments.config is None and arguments.node is None:
        return Options()
    # Imported here so that a gateway with flags alone does not wait for pydantic to load.
    from cagw import config

    path = arguments.config or config.DEFAULT_PATH
    content = config.read(path, may_be_single=arguments.node is None)
    if content.gateway is None:
        raise UserError(f"{path}: gateway: it is missing; add the table [gateway]")
    if as_node and isinstance(content, config.Config):
        return from_pair(config.as_host(path, content, arguments.node), content.gateway, env)
    return from_table(content.gateway, path.absolute().parent)


def checked(parse_value: Callable[[str], T]) -> Callable[[str], T]:
    def convert(text: str) -> T:
        try:
            return parse_value(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _checked_text(parse_value: Callable[[str], object]) -> Callable[[str], str]:
    """For a value that is kept as its text."""
    return lambda text: (checked(parse_value)(text), text)[1]


def _numeric(text: str) -> None:
    if not is_numeric(parse_address(text, 1).host):
        raise ValueError(f"{text!r} is a name; give the IPv4 address")
