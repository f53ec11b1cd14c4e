"""The hosts of a pair with service addresses, which cannot move between loopback addresses.

Each node is a network namespace. One more has the IOCs and the clients, and this process joins it.
"""

import contextlib
import ctypes
import os
from pathlib import Path

from cagw.errors import UserError
from cagw.lab.hosts.agent import CLONE_NEWNET
from cagw.lab.hosts.hosts import STANDARD, Namespaces
from cagw.lab.hosts.remote import StepError

PUBLIC = {node: STANDARD[node]["public"] for node in "ab"}
IOC = STANDARD["ioc"]["plant"]
# Where there are many IOCs, each has an address of its own from this one on.
FIRST_OF_MANY, _MANY = "198.19.0.1", "198.19.0.0/16"
_LAYOUT = {
    "a": STANDARD["a"],
    "b": STANDARD["b"],
    "rest": {**STANDARD["client"], **STANDARD["ioc"]},
}
_CONFIG = """\
gateway = {{ ioc_addresses = ["{ioc}:{ioc_port}"], sport = {port} }}
driver = {{ firewall = "off" }}

[pair]
key_file = "pair.key"
protect_circuits = {protect}
"""
_NODE = """
[nodes.{name}]
public = "{public}"
private = "{private}"
service = "198.18.1.{last}"
ioc_service = "198.18.3.{last}"
run_dir = "{name}"
"""
_setns = ctypes.CDLL(None).setns


def configuration(port: int, ioc_port: int, is_protected: bool) -> str:
    text = _CONFIG.format(ioc=IOC, ioc_port=ioc_port, port=port, protect=str(is_protected).lower())
    for last, name in enumerate(PUBLIC, 21):
        text += _NODE.format(name=name, last=last, **STANDARD[name])
    return text


class Network(contextlib.ExitStack):
    """From `open` until it is left, this thread is on the host of the IOCs and the clients."""

    def __init__(self) -> None:
        super().__init__()
        self._hosts = Namespaces(_LAYOUT)

    def open(self) -> None:
        if os.geteuid():
            raise UserError("it needs root; use sudo, or run it under 'unshare -r -n'")
        self.callback(self._hosts.close)
        try:
            self._hosts.open(lambda remote, process, line, at: None)
            self._hosts.set_up("rest", f"ip route add local {_MANY} dev lo".split())
            for node in PUBLIC:
                self._hosts.set_up(node, f"ip route add {_MANY} via {IOC}".split())
        except (StepError, UserError) as error:
            raise UserError(f"cannot make its network namespaces: {error}") from None
        home = self.enter_context(Path("/proc/thread-self/ns/net").open())  # noqa: SIM115
        self.callback(_setns, home.fileno(), CLONE_NEWNET)
        self.join("rest")

    def join(self, host: str) -> None:
        with Path(f"/proc/{self._hosts.remotes[host].pid}/ns/net").open() as file:
            if _setns(file.fileno(), CLONE_NEWNET):
                raise UserError(f"cannot enter the network namespace of {host}")
