"""`cagw explain`. It takes the gateway's flags, and contacts no IOC."""

import getpass
import os
import socket

import trio

from cagw.cli import flags
from cagw.cli.parser import Parser
from cagw.errors import UserError
from cagw.gateway.net.resolver import resolve_or_refuse
from cagw.policy.engine import Identity
from cagw.policy.explanation import explanation
from cagw.system.host_names import is_numeric


def make_parser() -> Parser:
    parser = flags.make_parser(
        "cagw explain",
        "Show what the pvlist and the access file give one client for one name.",
        "example: cagw explain PS1:current --user ann --host desk --input beam:permit=1",
    )
    parser.usage = "%(prog)s PV [--user U] [--host H] [flags]"
    add = parser.add_argument
    add("pv", metavar="PV", help="the name that the client asks for")
    add("--user", help="the client's user name (default: yours)")
    add("--host", help="its host name (default: this host's)")
    add("--address", help="its IPv4 address (default: that of --host)")
    add(
        "--input",
        action="append",
        default=[],
        type=flags.checked(_input),
        metavar="PV=NUMBER",
        help="the value of an input of the access file (default: disconnected)",
    )
    return parser


def main(words: list[str]) -> None:
    arguments = flags.parse_words(make_parser(), words)
    policy, read_only = flags.policy_from(arguments)
    for name, value in arguments.input:
        if name not in policy.input_names:
            known = ", ".join(sorted(map(os.fsdecode, policy.input_names))) or "none"
            raise UserError(
                f"--input: {os.fsdecode(name)} is not an input of the access file; it has {known}"
            )
        policy.set_input(name, value)
    host = arguments.host or socket.gethostname()
    address = arguments.address or host
    if not is_numeric(address):
        address = (
            trio.run(resolve_or_refuse, address, "--address")[0] if policy.uses_addresses else ""
        )
    who = Identity(os.fsencode(arguments.user or getpass.getuser()), os.fsencode(host), address)
    for label, text in explanation(policy, os.fsencode(arguments.pv), who, read_only):
        print(f"{label:10} {text.encode('latin-1', 'replace').decode(errors='replace')}")


def _input(text: str) -> tuple[bytes, float]:
    name, _, number = text.rpartition("=")
    try:
        return os.fsencode(name), float(number)
    except ValueError:
        raise ValueError(f"{text!r} is not of the form PV=NUMBER") from None
