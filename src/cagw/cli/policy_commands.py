"""`cagw check` and `cagw explain`. Both take the gateway's flags, and contact no IOC."""

import argparse
import getpass
import os
import socket
import sys

import trio

from cagw.ca.environment import Environment
from cagw.cli import flags
from cagw.errors import UserError
from cagw.gateway.policy_files import load_policy
from cagw.gateway.resolver import resolve_or_refuse
from cagw.gateway.settings import policy_settings
from cagw.host_names import is_numeric
from cagw.policy import lint
from cagw.policy.engine import NO_ACCESS_FILE, Identity, Policy
from cagw.policy.explanation import explanation


def check(words: list[str]) -> None:
    parser = flags.make_parser(
        "cagw check",
        "Find mistakes in the pvlist and the access file that these flags would use.",
        "The exit status is 1 if a gateway would refuse to start.",
    )
    parser.add_argument("--strict", action="store_true", help="exit with 1 for a warning too")
    arguments = flags.parse_words(parser, words)
    policy, read_only = _load(arguments)
    warnings = [f"{it.file}:{it.line}: warning: {it.text}" for it in lint.findings(policy)]
    if not (policy.access or read_only):
        warnings.append(f"warning: {NO_ACCESS_FILE}")
    files = " and ".join(each.file for each in (policy.pvlist, policy.access) if each)
    count = f"{len(warnings) or 'no'} warning{'' if len(warnings) == 1 else 's'}"
    print(*warnings, f"{files or 'no policy file was found'}: no errors, {count}", sep="\n")
    sys.exit(bool(warnings and arguments.strict))


def explain(words: list[str]) -> None:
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
    arguments = flags.parse_words(parser, words)
    policy, read_only = _load(arguments)
    for name, value in arguments.input:
        if name not in policy.input_names:
            raise UserError(f"--input: {os.fsdecode(name)} is no input of the access file")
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


def _load(arguments: argparse.Namespace) -> tuple[Policy, bool]:
    options = flags.options_from(arguments, Environment(os.environ), as_node=False)
    return trio.run(load_policy, policy_settings(options)), options.ro


def _input(text: str) -> tuple[bytes, float]:
    name, _, number = text.rpartition("=")
    try:
        return os.fsencode(name), float(number)
    except ValueError:
        raise ValueError(f"{text!r} is not of the form PV=NUMBER") from None
