"""Shows a pair at work: live values, a failover and a power cut."""

import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from caproto.threading.client import Context

from cagw.errors import UserError
from cagw.lab.clients.caproto_client import mend_caproto
from cagw.lab.demo.power_cut import show_power_loss
from cagw.lab.hosts.loopback import ADDRESSES, LoopbackPair
from cagw.rmt.core.machine import State
from cagw.rmt.ipc import queries

_WAIT_SECONDS = 30.0
_NAMES = ("demo:counter", "demo:temperature")
_NODES = {host: node for node, host in ADDRESSES.items()}


class _Screen:
    """A client that monitors the PVs, as an operator's screen does."""

    def __init__(self) -> None:
        self.disconnects = 0
        self._values: dict[str, float] = {}
        self._context = Context(client_name="demo")
        self._pvs = self._context.get_pvs(*_NAMES, connection_state_callback=self._on_connection)
        for pv in self._pvs:
            pv.subscribe().add_callback(self._on_value)

    def is_live(self) -> bool:
        return len(self._values) == len(_NAMES)

    def nodes(self) -> set[str]:
        return {self._node_of(pv) for pv in self._pvs}

    def line(self) -> str:
        values = dict(self._values)
        return "   ".join(
            f"{pv.name} {values[pv.name]:<5.4g} via {self._node_of(pv)}"
            if pv.name in values
            else f"{pv.name} (disconnected)"
            for pv in self._pvs
        )

    def close(self) -> None:
        self._context.disconnect()

    def _on_value(self, subscription: Any, response: Any) -> None:
        self._values[subscription.pv.name] = float(response.data[0])

    def _on_connection(self, pv: Any, state: str) -> None:
        if state == "disconnected":
            self.disconnects += 1
            self._values.pop(pv.name, None)

    @staticmethod
    def _node_of(pv: Any) -> str:
        circuit = pv.circuit_manager
        return _NODES[circuit.circuit.address[0]] if circuit and pv.connected else "nobody"


class _Demo:
    """The tour, in order. Each wait has a time limit, and ends early if a process has died."""

    def __init__(self, pair: LoopbackPair, patience: float) -> None:
        self._pair = pair
        self._patience = patience
        self._limit = _WAIT_SECONDS * patience

    def run(self) -> None:
        pair = self._pair
        _say("Starting an example IOC and two nodes, each with cagw, rmtd and rmt-driver.")
        pair.start_ioc()
        for node in ADDRESSES:
            pair.start_node(node)
        master, slave = self._settled()

        _say("A client monitors two PVs. The master sends every other channel to its partner.")
        screen = _Screen()
        try:
            self._wait("the client to connect", screen.is_live)
            _show(screen)

            _say(f"rmtctl failover: {master} hands over to {slave}.")
            print(f"  {queries.order(pair.host(master), 'failover')}")
            master, slave = self._settled()
            _show(screen)
            print(f"  Disconnects so far: {screen.disconnects}.")

            _say("With service addresses (virtual IPs), a client's circuit outlives its node.")
            if obstacle := show_power_loss(self._patience):
                print(f"  The demo cannot show that here, because {obstacle}.")
                print("  What follows is a pair without them, whose clients have to reconnect.")
                self._kill_master(screen, master, slave)
        finally:
            screen.close()

    def _kill_master(self, screen: _Screen, master: str, slave: str) -> None:
        pair = self._pair
        _say(f"kill -9 of every process of the master, {master}.")
        killed = time.monotonic()
        pair.kill_node(master)
        self._wait("the slave to take over", lambda: self._state(slave) is State.MASTER)
        print(f"  {slave} is MASTER after {time.monotonic() - killed:.2f} s.")
        with closing(_Screen()) as newcomer:
            self._wait("a new client to connect", newcomer.is_live)
        print(f"  A new client has both PVs after {time.monotonic() - killed:.2f} s.")
        print(f"  The first client lost its circuit to {master}, and searches again within 10 s.")
        while not (screen.is_live() and screen.nodes() == {slave}):
            self._check("the client to reconnect", killed)
            print(f"  {screen.line()}", flush=True)
            time.sleep(1)
        _show(screen)

        _say(f"{master} starts again. A node that recovers does not take mastership back.")
        pair.start_node(master)
        self._settled()

    def stay(self) -> None:
        pair, tools = self._pair, Path(sys.executable).parent
        variables = " ".join(f"{key}='{value}'" for key, value in pair.client_environment.items())
        _say("The pair stays up until Ctrl-C. In another terminal:")
        print(
            f"  export {variables}\n"
            f"  caget demo:counter demo:wave     # without EPICS base: {tools}/caproto-get\n"
            "  caput demo:setpoint 30\n"
            "  camonitor demo:temperature a:active b:active\n"
            f"  {tools}/rmtctl --config {pair.config_path} --node a status\n"
            f"The logs are in {pair.folder}.",
            flush=True,
        )
        while True:
            signal.pause()

    def _settled(self) -> tuple[str, str]:
        roles: dict[State | None, str] = {}

        def is_settled() -> bool:
            roles.clear()
            roles.update({self._state(node, if_quiet=True): node for node in ADDRESSES})
            return roles.keys() == {State.MASTER, State.SLAVE}

        self._wait("a master and a slave", is_settled)
        print(f"  {roles[State.MASTER]} is MASTER, {roles[State.SLAVE]} is SLAVE.", flush=True)
        return roles[State.MASTER], roles[State.SLAVE]

    def _state(self, node: str, if_quiet: bool = False) -> State | None:
        try:
            status = queries.status(self._pair.host(node))
        except UserError:
            return None
        return None if if_quiet and status.alarms else status.state

    def _wait(self, what: str, done: Callable[[], bool]) -> None:
        since = time.monotonic()
        while not done():
            self._check(what, since)
            time.sleep(0.02)

    def _check(self, awaited: str, since: float) -> None:
        if crash := self._pair.first_crash():
            raise UserError(f"demo: {crash}")
        if time.monotonic() - since > self._limit:
            raise UserError(f"demo: waited {self._limit:g} s for {awaited}")


def _say(text: str) -> None:
    print(f"\n{text}", flush=True)


def _show(screen: _Screen) -> None:
    for _ in range(4):
        print(f"  {screen.line()}", flush=True)
        time.sleep(0.5)


def run_demo(stay: bool, patience: float = 1) -> None:
    mend_caproto()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="cagw-demo-") as folder:
        pair = LoopbackPair(Path(folder), patience)
        # caproto's client reads its settings from the environment alone.
        os.environ.clear()
        os.environ.update(pair.environment | pair.client_environment)
        demo = _Demo(pair, patience)
        try:
            demo.run()
            if stay:
                demo.stay()
            _say("Done. With --stay, the pair stays up for your own clients.")
        except KeyboardInterrupt:
            _say("Stopped.")
        finally:
            pair.stop()
