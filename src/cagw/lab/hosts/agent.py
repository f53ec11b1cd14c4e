"""Carries out the lab's orders on one host. Orders and replies are lines of JSON on its pipes.

When its input ends, for whatever reason, it kills what it started and undoes its faults.
"""

import contextlib
import ctypes
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from time import monotonic
from typing import Any

from cagw.errors import UserError
from cagw.lab.hosts.delay import start_relay
from cagw.system.interfaces import interface_of
from cagw.system.resources import cpu_seconds

EXITED = "lab: it exited with"
_TABLE = "table inet cagw_lab"
_COMMAND_SECONDS = 60
_DRIVER = "rmt-driver"
_DRIVER_SECONDS = 10
CLONE_NEWNET = 0x40000000


class Agent:
    """Each method `do_X` is the order X. Orders run one at a time, and each gets one reply.

    Every process that the agent starts has a process group of its own, and stays in `_processes`
    until it is killed or is known to have ended. The agent's files are in one folder, and its
    packet filters are in one nftables table, so `clean_up` can remove them all. `acted_at` is when
    the last order took effect, by this host's monotonic clock.
    """

    def __init__(self, folder: Path) -> None:
        self.acted_at = 0.0
        self._folder = folder
        self._processes: dict[str, subprocess.Popen[str]] = {}
        self._command: subprocess.Popen[bytes] | None = None
        self._has_rules = self._is_interrupted = self._is_cleaning_up = False
        self._started: dict[str, tuple[list[str], dict[str, str]]] = {}
        self._driver_has_rule = threading.Event()
        self._output = threading.Lock()
        inherited = {key: text for key, text in os.environ.items() if not key.startswith("EPICS_")}
        path = f"{Path(sys.executable).parent}:{inherited.get('PATH', '')}:/usr/sbin:/sbin"
        self._environment = inherited | {"PATH": path, "PYTHONUNBUFFERED": "1"}

    def say(self, message: dict[str, Any]) -> None:
        with self._output, contextlib.suppress(OSError):
            print(json.dumps(message), flush=True)

    def do_introduce(self) -> dict[str, Any]:
        return {
            "python": sys.executable,
            "pid": os.getpid(),
            "processors": len(os.sched_getaffinity(0)),
        }

    def do_interface(self, address: str) -> dict[str, str | None]:
        if (interface := interface_of(address)) is None:
            raise UserError(f"no interface has {address}")
        return {"device": interface.device, "broadcast": interface.broadcast}

    def do_write(self, name: str, text: str) -> None:
        path = self._folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name("draft")
        draft.touch(0o600)
        draft.write_text(text)
        draft.replace(path)

    def do_run(self, arguments: list[str], feed: str = "") -> None:
        """Whatever the command leaves running is killed."""
        with tempfile.TemporaryFile("w+", errors="replace") as complaints:
            self._command = command = subprocess.Popen(
                arguments,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=complaints,
                cwd=self._folder,
                env=self._environment,
                start_new_session=True,
            )
            try:
                if self._is_interrupted and not self._is_cleaning_up:
                    self._end_command()
                command.communicate(feed.encode(), _COMMAND_SECONDS)
            finally:
                self._end_command()
            if command.returncode:
                complaints.seek(0)
                words = " ".join(complaints.read().split())[-300:]
                raise UserError(f"{' '.join(arguments)} exited with {command.returncode}: {words}")

    def interrupt(self) -> None:
        """Ends the command that runs or is about to. For another thread."""
        self._is_interrupted = True
        if not self._is_cleaning_up:
            self._end_command()

    def _end_command(self) -> None:
        command, self._command = self._command, None
        if command is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(command.pid, signal.SIGKILL)

    def do_start(self, name: str, arguments: list[str], variables: dict[str, str]) -> None:
        if name in self._processes:
            raise UserError(f"{name} is already running")
        self._started[name] = arguments, variables
        process = self._processes[name] = subprocess.Popen(
            arguments,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            cwd=self._folder,
            env=self._environment | variables,
            start_new_session=True,
        )
        threading.Thread(target=self._forward, args=(name, process), daemon=True).start()

    def do_signal(self, names: list[str] | None, number: int) -> None:
        """If `names` is None, every process gets the signal."""
        for name in list(self._processes) if names is None else names:
            pid = self._pid_of(name)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(pid, number)
            if number == signal.SIGKILL:
                self._processes.pop(name).wait()

    def do_cpu(self, name: str) -> float:
        return cpu_seconds(self._pid_of(name))

    def do_usage(self, name: str) -> dict[str, float]:
        folder = Path(f"/proc/{self._pid_of(name)}")
        resident = int((folder / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
        return {"MB": resident / 1e6, "descriptors": len(list((folder / "fd").iterdir()))}

    def do_count_circuits(self, hosts: list[str], port: int) -> int:
        """Counts the connections that are established on that port of these addresses."""
        numbers = [int.from_bytes(socket.inet_aton(host), sys.byteorder) for host in hosts]
        wanted = {(f"{number:08X}:{port:04X}", "01") for number in numbers}
        rows = map(str.split, Path("/proc/self/net/tcp").read_text().splitlines())
        return sum((row[1], row[3]) in wanted for row in rows)

    def do_has_ended(self, name: str) -> bool:
        """A process that has ended is forgotten, so that it may be started again."""
        if name in self._processes and self._processes[name].poll() is not None:
            del self._processes[name]
        return name not in self._processes

    def do_filter(self, incoming: list[str], outgoing: list[str]) -> None:
        """Replace the rules that drop packets. Loopback and the lab's SSH session are spared."""
        spared = {"input": ["iif lo accept"], "output": ["oif lo accept"]}
        if session := os.environ.get("SSH_CONNECTION", "").split():
            spared["input"].append(f"tcp sport {session[1]} tcp dport {session[3]} accept")
            spared["output"].append(f"tcp dport {session[1]} tcp sport {session[3]} accept")
        chains = "".join(
            f"chain {hook} {{ type filter hook {hook} priority -10; "
            f"{'; '.join(spared[hook] + rules)}; }}\n"
            for hook, rules in (("input", incoming), ("output", outgoing))
        )
        self._has_rules = True
        self.do_run(["nft", "-f", "-"], f"add {_TABLE}\ndelete {_TABLE}\n{_TABLE} {{\n{chains}}}\n")

    def do_boot(self, devices: list[str]) -> None:
        """Moves to a new network namespace, with nothing of the old one but these devices.

        The old kernel's sockets, addresses and rules would otherwise outlive a power cut.
        """
        with Path("/proc/self/ns/net").open() as old:
            if ctypes.CDLL(None).unshare(CLONE_NEWNET):
                raise UserError("cannot make a network namespace")
            enter = ["nsenter", f"--net=/proc/{os.getpid()}/fd/{old.fileno()}"]
            moves = "".join(f"link set {device} netns {os.getpid()}\n" for device in devices)
            self.do_run([*enter, "ip", "-batch", "-"], moves)
        self._driver_has_rule.clear()

    def do_delay(self, one: str, other: str, seconds: float) -> None:
        start_relay(one, other, seconds)

    def do_ask_rmtd(self, node: str, command: str) -> Any:
        # Only the nodes need these, and starting `rmtctl` would take longer than a failover.
        from cagw import config
        from cagw.rmt.ipc import queries

        host = config.load(self._folder / "pair.toml", node)
        self.acted_at = monotonic()
        if command == "status":
            return queries.status(host).model_dump(mode="json")
        return queries.order(host, command)  # type: ignore[arg-type]

    def clean_up(self) -> None:
        self._is_cleaning_up = True
        self.do_signal(None, signal.SIGCONT)
        self.do_signal([name for name in self._processes if name != _DRIVER], signal.SIGKILL)
        if _DRIVER in self._started:
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                self._stop_driver()
        self.do_signal(None, signal.SIGKILL)
        if self._has_rules:
            with contextlib.suppress(OSError, UserError):
                self.do_run(["nft", f"delete {_TABLE}"])
        shutil.rmtree(self._folder, ignore_errors=True)

    def _stop_driver(self) -> None:
        """`rmt-driver` removes its rule as it stops, so one that was killed is restarted."""
        if _DRIVER not in self._processes or self._processes[_DRIVER].poll() is not None:
            if not self._driver_has_rule.is_set():
                return
            self._processes.pop(_DRIVER, None)
            self._driver_has_rule.clear()
            self.do_start(_DRIVER, *self._started[_DRIVER])
            self._driver_has_rule.wait(_DRIVER_SECONDS)
        self._processes[_DRIVER].terminate()
        self._processes[_DRIVER].wait(_DRIVER_SECONDS)

    def _pid_of(self, name: str) -> int:
        if name not in self._processes:
            raise UserError(f"{name} is not running")
        return self._processes[name].pid

    def _forward(self, name: str, process: "subprocess.Popen[str]") -> None:
        for line in process.stdout or ():
            if name == _DRIVER and "firewall" in line:
                self._driver_has_rule.set()
            self.say({"process": name, "line": line.rstrip(), "at": monotonic()})
        if process.wait() not in (0, -signal.SIGKILL, -signal.SIGTERM):
            line = f"{EXITED} {process.returncode}"
            self.say({"process": name, "line": line, "at": monotonic()})


def _read_requests(agent: Agent, requests: "queue.Queue[str]") -> None:
    for line in sys.stdin:
        requests.put(line)
    agent.interrupt()
    requests.put("")


def main() -> None:
    for number in (signal.SIGHUP, signal.SIGINT):
        signal.signal(number, lambda number, frame: None)
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit())
    agent = Agent(Path(tempfile.mkdtemp(prefix="cagw-lab-")))
    requests: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_read_requests, args=(agent, requests), daemon=True).start()
    try:
        for line in iter(requests.get, ""):
            request = json.loads(line)
            agent.acted_at = monotonic()
            try:
                reply = {"result": getattr(agent, f"do_{request.pop('do')}")(**request)}
            except (UserError, OSError, subprocess.TimeoutExpired) as error:
                reply = {"error": str(error)}
            agent.say(reply | {"at": agent.acted_at})
    finally:
        agent.clean_up()


if __name__ == "__main__":
    main()
