"""The processes of one measurement. The gateways have one core, and IOCs and clients another."""

import contextlib
import json
import os
import select
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import psutil

from cagw.errors import UserError
from cagw.lab.bench import network, plant
from cagw.lab.hosts.loopback import ADDRESSES, DAEMONS, LoopbackPair, die_with_parent, free_ports
from cagw.rmt.ipc import queries
from cagw.system.resources import cpu_seconds

DIRECT, PAIR = "direct", "pair"
# These pairs have service addresses, and differ only in `protect_circuits`.
PROTECTED, UNPROTECTED = "protected", "unprotected"
PAIRS = (PAIR, PROTECTED, UNPROTECTED)
OURS = shlex.join([sys.executable, "-m", DAEMONS["cagw"]])
PATIENCE = 300.0
_ACCESS = "ASG(DEFAULT) { RULE(1, WRITE) }\n"

Process = subprocess.Popen[bytes]


def build_client(folder: Path) -> Path:
    from epicscorelibs.path import include_path, lib_path

    if not shutil.which("cc"):
        raise UserError("bench: it needs a C compiler for its client; install gcc")
    with resources.as_file(resources.files(__package__) / "client.c") as source:
        paths = [f"-I{include_path}", f"-L{lib_path}", f"-Wl,-rpath,{lib_path}"]
        command = ["cc", "-O2", "-o", str(folder / "client"), str(source), *paths]
        if subprocess.run([*command, "-lca", "-lCom", "-lm", "-lpthread"], check=False).returncode:
            raise UserError("bench: cc could not build its client; install libc6-dev")
    return folder / "client"


class Client:
    """A running `client.c`. It prints one line of figures unasked, and then one for each `ask`."""

    def __init__(self, process: Process, read_line: Callable[[Process], bytes]) -> None:
        self.process = process
        self._read_line = read_line

    def figures(self) -> dict[str, float]:
        return dict(json.loads(self._read_line(self.process)))

    def ask(self) -> dict[str, float]:
        """What has come since the last time."""
        assert self.process.stdin is not None
        self.process.stdin.write(b"\n")
        return self.figures()


@dataclass(frozen=True, slots=True)
class Usage:
    """Seconds of CPU time. The busier worker limits a pair, and the total is what it costs."""

    busiest_worker: float | None
    # Of both nodes' workers and drivers, if the subject is a pair.
    total: float | None

    def figures(self, title: str, unit: str, scale: float = 1.0) -> dict[str, float]:
        rows = {title: self.busiest_worker, f"{title} on both nodes": self.total}
        return {f"{row}, {unit}": used * scale for row, used in rows.items() if used is not None}


class Meter:
    """The CPU time since it was made, with that of any processes that the workers have started."""

    def __init__(self, workers: list[psutil.Process], drivers: list[psutil.Process]) -> None:
        self._workers, self._processes = len(workers), [*workers, *drivers]
        self._before = self._read()

    def stop(self) -> Usage:
        used = [now - then for now, then in zip(self._read(), self._before, strict=True)]
        busiest = max(used[: self._workers], default=None)
        return Usage(busiest, sum(used) if used[self._workers :] else None)

    def _read(self) -> list[float]:
        return [sum(cpu_seconds(it.pid) for it in _family(each)) for each in self._processes]


class Rig(contextlib.ExitStack):
    """The processes of one run. Leaving the rig kills them all, and unpins this process.

    `command` is DIRECT, one of PAIRS, or that of a gateway which takes the C++ gateway's flags.
    `servers` is always where a client should search: at the IOC, until a gateway has been started.
    Only the processes in `workers` count towards the figures for memory.
    """

    def __init__(self, folder: Path, client: Path, command: str, balance: str) -> None:
        super().__init__()
        self.command = command
        self.folder = folder
        self.pair = LoopbackPair(folder)
        self._network = network.Network() if command in (PROTECTED, UNPROTECTED) else None
        ioc = network.IOC if self._network else "127.0.0.1"
        self.servers = [(ioc, self.pair.ioc_port)]
        self.workers: list[psutil.Process] = []
        # By node: `rmtd` and `rmt-driver`.
        self.daemons: dict[str, list[psutil.Process]] = {}
        self._drivers: list[psutil.Process] = []
        self._client = client
        self._balance = balance
        self._processes: list[Process] = []
        self._started: dict[int, tuple[Process, list[str]]] = {}
        self._cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, self._cores[:1])
        self.callback(os.sched_setaffinity, 0, self._cores)
        self._environment = self.pair.environment | {
            "EPICS_CA_SERVER_PORT": str(self.pair.ioc_port),
            "EPICS_CAS_INTF_ADDR_LIST": ioc,
            "EPICS_CA_MAX_ARRAY_BYTES": "10000000",
        }

    def open(self) -> None:
        if self._network:
            self.enter_context(self._network).open()
            pair, is_protected = self.pair, self.command == PROTECTED
            pair.config_path.write_text(
                network.configuration(pair.port, pair.ioc_port, is_protected)
            )

    def start_ioc(self, record: str, count: int) -> None:
        (self.folder / "bench.db").write_text("\n".join(map(record.format, range(count))))
        self._start([sys.executable, "-m", "cagw.lab.hosts.real_ioc", "bench.db"], "the IOC")
        self._await_port(self.servers[0], "the IOC")

    def start_plant(self, record: str, iocs: int, records: int) -> Process:
        first = network.FIRST_OF_MANY if self._network else "127.1.0.1"
        command = [sys.executable, "-m", plant.__name__, record, str(iocs), str(records), first]
        self._read_line(process := self._start(command, "the IOCs"))
        return process

    def start_gateway(self, pvlist: str = ".* ALLOW", flags: Sequence[str] = ()) -> None:
        (self.folder / "gateway.pvlist").write_text(pvlist + "\n")
        (self.folder / "gateway.access").write_text(_ACCESS)
        pair = self.pair
        if self.command in PAIRS:
            text = pair.config_path.read_text()
            pair.config_path.write_text(
                text.replace("[pair]", f'[pair]\nbalance = "{self._balance}"')
            )
            hosts = network.PUBLIC if self._network else ADDRESSES
            self.servers = [(host, pair.port) for host in hosts.values()]
            for node in ADDRESSES:
                for daemon, module in DAEMONS.items():
                    words = [sys.executable, "-m", module, "--config", "pair.toml", "--node", node]
                    group = self.workers if daemon == "cagw" else self.daemons.setdefault(node, [])
                    group.append(self._start_server(words, f"{daemon} on {node}", node))
                    self._drivers += group[-1:] * (daemon == "rmt-driver")
            self._await(pair.is_whole, "the pair does not start")
            if self._network:
                self._await(self._are_addresses_home, "the nodes do not take their addresses")
        elif self.command != DIRECT:
            self.servers = [("127.0.0.1", pair.port)]
            usual = f"-sip 127.0.0.1 -sport {pair.port} -cip 127.0.0.1 -cport {pair.ioc_port} "
            usual += "-pvlist gateway.pvlist -access gateway.access -prefix a"
            words = [*shlex.split(self.command), *usual.split(), *flags]
            self.workers.append(self._start_server(words, "the gateway"))
            self._await_port(self.servers[0], "the gateway")

    def restart_worker(self) -> float:
        """Kills the first worker and starts it again. Returns when that was, and does not wait."""
        process, command = self._started.pop(self.workers[0].pid)
        kill(process)
        start = time.monotonic()
        self.workers[0] = self._start_server(command, "the gateway", "a")
        return start

    @contextlib.contextmanager
    def chain(self, hops: int) -> Iterator[None]:
        """Gateways in a row, without policy files. They and their clients end with the block."""
        servers, first_process = self.servers, len(self._processes)
        for hop, port in enumerate(free_ports(hops)):
            flags = f"-sip 127.0.0.1 -sport {port} -cip 127.0.0.1 -cport {self.servers[0][1]}"
            words = [*shlex.split(self.command), *flags.split(), "-prefix", f"hop{hop}"]
            self._start(words, "the gateway", core=-1)
            self.servers = [("127.0.0.1", port)]
            self._await_port(self.servers[0], "the gateway")
        yield
        self.servers = servers
        for process in self._processes[first_process:]:
            kill(process)

    def client(self, *arguments: object) -> Client:
        addresses = " ".join(f"{host}:{port}" for host, port in self.servers)
        command = [str(self._client), *map(str, arguments)]
        process = self._start(command, "the client", EPICS_CA_ADDR_LIST=addresses)
        return Client(process, self._read_line)

    def status(self, suffix: str) -> list[float]:
        """A status PV of each worker."""
        nodes = list(ADDRESSES)[: len(self.workers)]
        return [self.client("value", f"{node}:{suffix}").figures()["value"] for node in nodes]

    def await_status(self, suffix: str, is_right: Callable[[float], bool]) -> None:
        self._await(lambda: all(map(is_right, self.status(suffix))), f"{suffix} does not settle")

    def await_log(self, text: str, times: int) -> None:
        self._await(lambda: self._log().count(text) >= times, f"{text!r} is not logged")

    def meter(self) -> Meter:
        return Meter(self.workers, self._drivers)

    def protected_share(self) -> float:
        counts = [queries.status(self.pair.host(node)).circuits for node in ADDRESSES]
        opened = sum(each.open for each in counts if each)
        return sum(each.protected for each in counts if each) / max(opened, 1)

    def megabytes(self) -> float:
        """The memory of the larger worker."""
        sizes = [sum(it.memory_full_info().pss for it in _family(each)) for each in self.workers]
        return float(max(sizes)) / 1e6

    def _are_addresses_home(self) -> bool:
        homes = {node: [node] for node in ADDRESSES}
        return all(queries.status(self.pair.host(node)).addresses == homes for node in ADDRESSES)

    def _start_server(self, command: list[str], what: str, node: str = "") -> psutil.Process:
        process = self._start(command, what, core=-1, node=node)
        self._started[process.pid] = process, command
        return psutil.Process(process.pid)

    def _start(
        self, command: list[str], what: str, core: int = 0, node: str = "", **variables: str
    ) -> Process:
        def prepare() -> None:
            die_with_parent()
            if self._network and node:
                self._network.join(node)
            os.sched_setaffinity(0, [self._cores[core]])

        with (self.folder / "bench.log").open("ab") as log:
            try:
                process = subprocess.Popen(
                    command,
                    bufsize=0,
                    cwd=self.folder,
                    env=self._environment | variables,
                    stdin=subprocess.PIPE,
                    stdout=log if core else subprocess.PIPE,
                    stderr=log,
                    start_new_session=True,
                    preexec_fn=prepare,
                )
            except OSError as error:
                raise UserError(f"cannot start {what}, {command[0]}: {error.strerror}") from None
        self.enter_context(process)
        self.callback(kill, process)
        self._processes.append(process)
        return process

    def _read_line(self, process: Process) -> bytes:
        assert process.stdout is not None
        has_spoken = select.select([process.stdout], [], [], PATIENCE)[0]
        if has_spoken and (line := process.stdout.readline()):
            return line
        raise UserError(f"a client or an IOC has given no result; {self._last_words()}")

    def _await_port(self, address: tuple[str, int], what: str) -> None:
        def is_open() -> bool:
            with socket.socket() as sock:
                return sock.connect_ex(address) == 0

        self._await(is_open, f"{what} does not start")

    def _await(self, condition: Callable[[], bool], failure: str) -> None:
        deadline = time.monotonic() + PATIENCE / 5
        while not condition():
            has_died = any(each.status() == psutil.STATUS_ZOMBIE for each in self.workers)
            if has_died or time.monotonic() > deadline:
                raise UserError(f"{failure}; {self._last_words()}")
            time.sleep(0.05)

    def _last_words(self) -> str:
        return f"the last output was: {' '.join(self._log().splitlines()[-2:])}"

    def _log(self) -> str:
        return (self.folder / "bench.log").read_text(errors="replace")


def kill(process: Process) -> None:
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _family(process: psutil.Process) -> Iterator[psutil.Process]:
    yield process
    yield from process.children(recursive=True)
