"""The demo's last part: a host loses power, and a client's circuit goes on at the other.

Run as a module, this is the client.
"""

import struct
import sys
import time
from collections import deque
from contextlib import closing

from cagw.ca import dbr
from cagw.driver.builtin.execute import find_program
from cagw.errors import UserError
from cagw.lab.clients.caproto_client import Caproto
from cagw.lab.hosts.hosts import STANDARD, Namespaces
from cagw.lab.hosts.remote import Remote, StepError
from cagw.lab.steps import actions, expectations
from cagw.lab.steps.world import NODES, World

_PV = "demo:counter"
_DISCONNECTED = "disconnected"
_LINES, _LINE_SECONDS = 3, 0.5


def show_power_loss(patience: float = 1) -> str:
    """Returns why it cannot be shown on this host, or nothing after showing it."""
    for tool in ("ip", "unshare", "nsenter"):
        if not find_program(tool):
            return f"it needs network namespaces, and the command {tool} is not installed"
    with closing(Namespaces(STANDARD)) as hosts:
        world, seen = World(hosts, patience), deque[tuple[float, str]]()

        def on_line(remote: Remote, process: str, line: str, at: float) -> None:
            if process == "screen":
                seen.append((at, line))
            else:
                world.record.on_line(remote, process, line, at)

        try:
            hosts.open(on_line)
        except (UserError, StepError):
            return "this host does not let its users make network namespaces"
        print("  Starting a second pair, on hosts made of network namespaces.", flush=True)
        try:
            _run(world, seen)
        except StepError as error:
            raise UserError(f"demo: {error}") from None
    return ""


def _run(world: World, seen: deque[tuple[float, str]]) -> None:
    actions.service_addresses(world, "198.18.1.21", "198.18.1.22")
    world.extra_configuration.append({"pair": {"balance": "off"}, "driver": {"firewall": "off"}})
    world.start_module("ioc", "ioc", ["cagw.lab.demo.example_ioc", world.address("ioc", "plant")])
    actions.start_nodes(world)
    expectations.is_whole(world, None)
    world.start_module("client", "screen", [__name__], world.searching("client"))
    world.wait(lambda: None if seen else "the client has no value", None)
    expectations.protected(world, None)
    master, slave = sorted(NODES, key=lambda node: world.status(node)["state"])
    _show(seen)
    print(f"  {master}, which serves the client, loses power.", flush=True)
    actions.power_loss(world, master)
    world.wait(lambda: None if _has_taken_over(world, slave) else "nobody takes over", None)
    disconnects = _show(seen)
    resumed = world.status(slave)["circuits"]["resumed"]
    print(f"  {slave} has resumed {resumed} circuit. Disconnects: {disconnects}.", flush=True)


def _has_taken_over(world: World, node: str) -> bool:
    counts = world.status(node).get("circuits")
    return bool(counts and (counts["resumed"] or counts["reset"]))


def _show(seen: deque[tuple[float, str]]) -> int:
    """Returns how many disconnects there were."""
    disconnects = 0
    for _ in range(_LINES):
        time.sleep(_LINE_SECONDS)
        words = [seen.popleft()[1] for _ in range(len(seen))]
        disconnects += words.count(_DISCONNECTED)
        print(f"  {_PV} {' '.join(words)}", flush=True)
    return disconnects


if __name__ == "__main__":
    client = Caproto(lambda priority: print(_DISCONNECTED))
    client.monitor(client.open(_PV), dbr.DOUBLE, lambda it: print(f"{struct.unpack('d', it)[0]:g}"))
    sys.stdin.read()
