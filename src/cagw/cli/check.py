"""`cagw check`. It rehearses a start with the gateway's flags, and contacts no IOC."""

import argparse
import logging
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.cli import flags
from cagw.cli.parser import Parser
from cagw.errors import NotANodeError, UserError
from cagw.gateway.net.ports import rehearsal
from cagw.gateway.process import rehearse
from cagw.gateway.setup.settings import settle
from cagw.policy import lint
from cagw.policy.engine import NO_ACCESS_FILE, Policy

_EVERY_ADDRESS = ("0.0.0.0", "::")


def make_parser() -> Parser:
    parser = flags.make_parser(
        "cagw check",
        "Find what would stop a gateway with these flags and this environment from starting,\n"
        "and mistakes in its pvlist and access file. It does not disturb one that is running.",
        "The exit status is 1 if a gateway would not start.\n\n"
        "example: cagw check --config /etc/cagw/pair.toml --strict",
    )
    parser.add_argument("--strict", action="store_true", help="exit with 1 for a warning too")
    text = "check only the pvlist and the access file, as for a reload or another host"
    parser.add_argument("--policy", action="store_true", help=text)
    return parser


def main(words: list[str]) -> None:
    arguments = flags.parse_words(make_parser(), words)
    logging.basicConfig(level=logging.WARNING, handlers=[logged := _Collector()])
    if arguments.policy:
        policy = _policy_alone(arguments, logged)
    else:
        policy = _whole_start(arguments, logged)
    findings = lint.findings(policy)
    told = set(map(str, findings))
    warnings = [f"{it.file}:{it.line}: warning: {it.text}" for it in findings]
    warnings += [f"warning: {text}" for text in logged.lines if text not in told]
    files = " and ".join(each.file for each in (policy.pvlist, policy.access) if each)
    count = f"{len(warnings) or 'no'} warning{'' if len(warnings) == 1 else 's'}"
    print(*warnings, f"{files or 'no policy file was found'}: no errors, {count}", sep="\n")
    sys.exit(bool(warnings and arguments.strict))


class _Collector(logging.Handler):
    """Keeps the warnings that a start would log, each once and in order."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.lines[record.getMessage()] = None


def _policy_alone(arguments: argparse.Namespace, logged: _Collector) -> Policy:
    policy, read_only = flags.policy_from(arguments)
    if not (policy.access or read_only):
        logged.lines[NO_ACCESS_FILE] = None
    return policy


def _whole_start(arguments: argparse.Namespace, logged: _Collector) -> Policy:
    env = Environment(os.environ)
    try:
        try:
            options = flags.options_from(arguments, env)
        except NotANodeError as error:
            print(f"note: {error} to check more than what the nodes share")
            shared = flags.options_from(arguments, env, as_node=False)
            settings = settle(replace(shared, metrics_address=None), env)
            logged.lines.update(dict.fromkeys(settings.warnings))
            return _policy_alone(arguments, logged)
        rehearsal.set(_PortHolders().is_no_obstacle)
        return rehearse(options, settle(options, env))
    except UserError as error:
        # A start stops at its first error. Those of the policy are wanted in any case.
        lines = dict.fromkeys(str(error).splitlines())
        try:
            flags.policy_from(arguments)
        except UserError as further:
            lines.update(dict.fromkeys(str(further).splitlines()))
        raise UserError("\n".join(lines)) from None


class _PortHolders:
    """The TCP listeners on this host, as they were before -uid took away the right to see them."""

    def __init__(self) -> None:
        self._listeners = []
        with suppress(OSError, psutil.Error):
            self._listeners = [
                (Address(*each.laddr), each.pid)
                for each in psutil.net_connections("tcp")
                if each.laddr and each.status == psutil.CONN_LISTEN
            ]

    def is_no_obstacle(self, address: Address, is_required: bool) -> bool:
        """A port is no obstacle if its holder may be the gateway that the start would replace."""
        pids = {
            pid
            for (host, port), pid in self._listeners
            if port == address.port
            and (host in (address.host, *_EVERY_ADDRESS) or address.host in _EVERY_ADDRESS)
        }
        verdicts = set(map(_is_gateway, pids))
        if is_required and False in verdicts:
            return False
        holder = "a running gateway" if verdicts == {True} else "another process"
        outcome = "fail" if is_required else "take another port"
        print(f"note: {holder} has TCP {address}; until it stops, a start would {outcome}")
        return True


def _is_gateway(pid: int | None) -> bool | None:
    """None if this user may not know."""
    with suppress(psutil.Error):
        if pid:
            # The program, or an interpreter with a few options and then the script or module.
            names = {Path(word).name for word in psutil.Process(pid).cmdline()[:4]}
            return not names.isdisjoint({"cagw", "cagw.cli.cagw"})
    return None
