"""A pair of nodes as real processes on this host, each on a loopback address of its own."""

import ctypes
import os
import secrets
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from cagw import config
from cagw.errors import UserError
from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.machine import State
from cagw.rmt.ipc import queries

ADDRESSES = {"a": "127.0.0.11", "b": "127.0.0.12"}
DAEMONS = {"cagw": "cagw.cli.cagw", "rmtd": "cagw.cli.rmtd", "rmt-driver": "cagw.cli.rmt_driver"}
# Below the range that the kernel hands out, where nothing takes one by chance.
_PORTS = range(20000, 32000)
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl

_CONFIG = """\
[gateway]
ioc_addresses = ["127.0.0.1:{ioc_port}"]
sport = {port}

[pair]
key_file = "pair.key"
heartbeat_port = {heartbeat_port}
{timing}

[driver]
firewall = "off"

[nodes.a]
public = "{a}"
private = "127.0.1.11"
run_dir = "a"

[nodes.b]
public = "{b}"
private = "127.0.1.12"
run_dir = "b"
"""


def die_with_parent() -> None:
    """Has the kernel kill this process when its parent ends, so that nothing is left behind."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def stretched_timing(patience: float) -> dict[str, int]:
    """The keys of `[pair]`, for a machine that is slow or busy."""
    stretch, timing = patience * 1000, Timing()
    return {
        "heartbeat_ms": round(timing.heartbeat * max(stretch / 2, 1000)),
        "silence_ms": round(timing.silence * stretch),
        "startup_ms": round(timing.startup * stretch),
        "driver_timeout_ms": round(stretch),
    }


def free_ports(count: int, among: Sequence[int] = _PORTS) -> list[int]:
    """Ports that are free for TCP and UDP alike."""
    held: list[socket.socket] = []
    ports: list[int] = []
    try:
        while len(ports) < count:
            tcp, udp = socket.socket(), socket.socket(type=socket.SOCK_DGRAM)
            held += [tcp, udp]
            port = secrets.choice(among)
            try:
                tcp.bind(("", port))
                udp.bind(("", port))
            except OSError:
                continue
            ports.append(port)
    finally:
        for sock in held:
            sock.close()
    return ports


def confined_environment(repeater_port: int) -> dict[str, str]:
    """This process's environment, with nothing of Channel Access leaving loopback."""
    return {key: value for key, value in os.environ.items() if not key.startswith("EPICS_")} | {
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_REPEATER_PORT": str(repeater_port),
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
        "EPICS_CAS_BEACON_PORT": str(repeater_port),
    }


class LoopbackPair:
    """The configuration, the key and the processes of a pair, all in one folder.

    Its ports are free ones, chosen at random, and nothing that it sends leaves loopback. Its
    processes die with the process that started them. One that was killed on purpose is no longer in
    `_processes`, so any there that has ended has crashed.
    """

    def __init__(self, folder: Path, patience: float = 1) -> None:
        self.folder = folder
        self.config_path = folder / "pair.toml"
        self.port, self.ioc_port, heartbeat_port, repeater_port = free_ports(4)
        self.environment = confined_environment(repeater_port)
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        (folder / "pair.key").touch(0o600)
        (folder / "pair.key").write_bytes(secrets.token_bytes(32))
        timing = "\n".join(f"{key} = {it}" for key, it in stretched_timing(patience).items())
        self.config_path.write_text(
            _CONFIG.format(
                ioc_port=self.ioc_port,
                port=self.port,
                heartbeat_port=heartbeat_port,
                timing=timing,
                **ADDRESSES,
            )
        )

    @property
    def client_environment(self) -> dict[str, str]:
        return {
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_ADDR_LIST": " ".join(f"{host}:{self.port}" for host in ADDRESSES.values()),
        }

    def host(self, node: str) -> config.Host:
        return config.load(self.config_path, node)

    def is_whole(self) -> bool:
        try:
            states = {queries.status(self.host(node)).state for node in ADDRESSES}
        except UserError:
            return False
        return states == {State.MASTER, State.SLAVE}

    def start_ioc(self) -> None:
        port = str(self.ioc_port)
        variables = {"EPICS_CA_SERVER_PORT": port, "EPICS_CAS_SERVER_PORT": port}
        self._start("ioc", ["cagw.lab.demo.example_ioc"], variables)

    def start_node(self, node: str) -> None:
        for daemon, module in DAEMONS.items():
            arguments = [module, "--config", str(self.config_path), "--node", node]
            self._start(f"{node}-{daemon}", arguments, {})

    def kill_node(self, node: str) -> None:
        self._kill([f"{node}-{daemon}" for daemon in DAEMONS])

    def stop(self) -> None:
        self._kill(list(self._processes))

    def first_crash(self) -> str | None:
        """The last words of a process that has ended by itself, if any has."""
        for name, process in self._processes.items():
            if process.poll() is not None:
                lines = (self.folder / f"{name}.log").read_text(errors="replace").splitlines()
                return f"{name} exited with {process.returncode}: {' '.join(lines[-1:])}"
        return None

    def _start(self, name: str, arguments: Sequence[str], variables: Mapping[str, str]) -> None:
        with (self.folder / f"{name}.log").open("ab") as log:
            self._processes[name] = subprocess.Popen(
                [sys.executable, "-m", *arguments],
                env={**self.environment, **variables},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=die_with_parent,
            )

    def _kill(self, names: Sequence[str]) -> None:
        processes = [self._processes.pop(name) for name in names]
        for process in processes:
            process.kill()
        for process in processes:
            process.wait()
