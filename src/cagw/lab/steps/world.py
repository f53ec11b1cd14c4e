"""One run of a scenario: its hosts, and the pair, the IOC and the client on them."""

import json
import secrets
import signal
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic
from typing import Any

from cagw.lab.clients import load, records
from cagw.lab.hosts.hosts import Hosts, Namespaces
from cagw.lab.hosts.loopback import DAEMONS, stretched_timing
from cagw.lab.hosts.remote import Remote, StepError
from cagw.lab.steps.record import Record

NODES = ("a", "b")
PVS = [f"lab:counter{number}" for number in range(10)]
# Not the usual ports, so that nothing else on a site's network joins in.
PORT, HEARTBEAT_PORT, REPEATER_PORT = 25064, 25164, 25065
_POLL_SECONDS = 0.02
_START_SECONDS = 20.0
_LOAD_NICENESS = 10
# The client tells of what it saw a little later.
_REPORTING_SECONDS = 0.3

PV_SECONDS = 0.02
# Each counter changes 50 times a second: five staggered records of the fastest scan drive them.
_DATABASE = "\n".join(
    [
        'record(calc, "lab:tick") { field(CALC, "VAL+1") }',
        *(
            f'record(calcout, "lab:phase{phase}") {{ field(SCAN, ".1 second") field(CALC, "1") '
            f'field(ODLY, "{phase * 0.02}") field(OUT, "lab:tick.PROC") }}'
            for phase in range(5)
        ),
        *(f'record(calc, "{pv}") {{ field(INPA, "lab:tick CP") field(CALC, "A") }}' for pv in PVS),
    ]
)
VARIABLES = {
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CA_SERVER_PORT": str(PORT),
    "EPICS_CA_REPEATER_PORT": str(REPEATER_PORT),
    "EPICS_CAS_BEACON_PORT": str(REPEATER_PORT),
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "YES",
}
SENSOR = "sys/hwmon/hwmon0"
# psutil reads sensors from /sys/class, so the driver is shown a folder of the lab's there.
_WITH_SENSOR = ["unshare", "--mount", "sh", "-c", 'mount --bind sys /sys/class && exec "$@"', "sh"]


# The record that takes the numbered writes of each job, less its number.
_NUMBERED = {"scan": "load:scan", "feedback loop": "load:puts", "writer": "load:puts"}


@dataclass(frozen=True, slots=True)
class Load:
    """A further client. `job` is one of `load.JOBS`, or None if it only monitors."""

    name: str
    job: str | None
    # The number of its own records.
    own: int

    @property
    def title(self) -> str:
        return f"{self.name} ({self.job})" if self.job else self.name


class World:
    """What the steps of one run share.

    Steps that set the scene only note their wishes here, so they must come before the step that
    starts the nodes or the IOC. `roles` is fixed when the pair has started, so "the master" means
    the same host after a failover. `victim` is the host of the first fault, and "the other" is its
    partner. An expectation's time limit counts from `acted_at`.
    """

    def __init__(self, hosts: Hosts, patience: float) -> None:
        self.hosts = hosts
        self.record = Record()
        # Stretches the pair's own timeouts and the scenario's, for a machine that is slow or busy.
        self.patience = patience
        self.extra_configuration: list[dict[str, Any]] = []
        self.has_sensor = False
        self.service_addresses: dict[str, str] = {}
        self.search_address: str | None = None
        self.load_size, self.load_period = 0, 0.1
        self.loads: dict[str, Load] = {}
        # How often a campaign brings each of its faults, and whether it awaits each return.
        self.rounds, self.awaits_return = 1, False
        # A long step tells of its progress through this.
        self.tell: Callable[[str], None] = lambda text: None
        # For a node that runs another release, the Python that has it.
        self.pythons: dict[str, str] = {}
        self.halt_at: str | None = None
        self.roles: dict[str, str] = {}
        self.victim: str | None = None
        # When the last action began, and when it had been done.
        self.acted_at = self.settled_at = monotonic()
        self._monitored = 0
        self._key = secrets.token_hex(32)

    def remote(self, host: str) -> Remote:
        return self.hosts.remotes[self.resolve(host)]

    def namespaces(self, act: str) -> Namespaces:
        if not isinstance(self.hosts, Namespaces):
            raise StepError(f"the lab {act} only in its own namespaces")
        return self.hosts

    def resolve(self, words: str) -> str:
        """A host's name, from that or from the role that it had when the pair had started."""
        name = words.removeprefix("the ")
        if name == "other" and self.victim in NODES:
            return NODES[self.victim == NODES[0]]
        name = self.roles.get(name, name)
        if name not in self.hosts.layout:
            raise StepError(f"{words!r} is not a host at this point")
        return name

    def address(self, host: str, network: str) -> str:
        try:
            return self.hosts.layout[self.resolve(host)][network]
        except KeyError:
            raise StepError(f"{host} has no address on {network}") from None

    def setting(self, table: str, key: str) -> object:
        """A key of the configuration, if the scenario has given it."""
        given = [each.get(table, {}).get(key) for each in self.extra_configuration]
        return next((value for value in reversed(given) if value is not None), None)

    def start_ioc(self, host: str) -> None:
        remote = self.remote(host)
        extra = records.database(self.load_size, self.load_period) if self.load_size else ""
        remote.call("write", name="lab.db", text=f"{_DATABASE}\n{extra}")
        variables = {"EPICS_CAS_INTF_ADDR_LIST": self.address(host, "plant")}
        module = "cagw.lab.hosts.load_ioc" if self.load_size else "cagw.lab.hosts.real_ioc"
        self.start_module(host, "ioc", [module, "lab.db"], variables)

    def start_client(self, host: str) -> None:
        arguments = ["cagw.lab.clients.probe", self.address(host, "public"), *PVS]
        self.start_module(host, "client", arguments, self.searching(host))

    def add_load(self, count: int, job: str | None) -> Load:
        """Makes room for a load that monitors so many PVs. The caller starts its process."""
        if not 0 < count <= self.load_size:
            raise StepError(f"the IOC has {self.load_size} PVs for loads")
        writers = sum(each.job in _NUMBERED for each in self.loads.values())
        added = Load(f"load {len(self.loads) + 1}", job, writers)
        if job in _NUMBERED:
            if writers == records.WRITERS:
                raise StepError(f"the limit is {records.WRITERS} loads that write")
            self.record.written_by[added.name] = f"{_NUMBERED[job]}{writers}"
        self.loads[added.name] = added
        return added

    def start_load(
        self, host: str, library: str, circuits: int, count: int, job: str | None
    ) -> None:
        if not 0 < circuits <= load.MAX_CIRCUITS:
            raise StepError(f"the limit is {load.MAX_CIRCUITS} circuits")
        added = self.add_load(count, job)
        words: list[object] = [circuits, count, self._monitored, self.load_size]
        self._monitored += circuits * count
        self.start_load_process(host, added.name, library, words + [added.own, job] * bool(job))

    def start_load_process(
        self, host: str, name: str, library: str, words: Iterable[object]
    ) -> None:
        # It stands for other hosts, which would take no processor from the nodes. But a machine
        # that needs patience would leave it too little to read what it is sent.
        niceness = _LOAD_NICENESS if self.patience <= 1 else 0
        arguments = ["cagw.lab.clients.load", library, *map(str, [niceness, *words])]
        self.start_module(host, name, arguments, self.searching(self.resolve(host)))

    def searching(self, host: str) -> dict[str, str]:
        if self.search_address:
            return {"EPICS_CA_ADDR_LIST": f"{self.search_address}:{PORT}"}
        broadcasts = {self.hosts.broadcasts.get((each, "public")) for each in (host, *NODES)}
        targets = [self.address(node, "public") for node in NODES]
        if len(broadcasts) == 1 and (broadcast := broadcasts.pop()):
            targets = [broadcast]
        return {"EPICS_CA_ADDR_LIST": " ".join(f"{target}:{PORT}" for target in targets)}

    def configure(self) -> None:
        for node in NODES:
            self.remote(node).call("write", name="pair.key", text=self._key)
            self.remote(node).call("write", name="pair.toml", text=self._configuration())

    def start_daemons(self, node: str, daemons: Iterable[str] = DAEMONS) -> None:
        for daemon in daemons:
            arguments = [DAEMONS[daemon], "--config", "pair.toml", "--node", self.resolve(node)]
            wrapper = _WITH_SENSOR if self.has_sensor and daemon == "rmt-driver" else []
            if self.halt_at and daemon == "cagw":
                arguments = ["cagw.lab.hosts.tripwire", self.halt_at, *arguments]
            self.start_module(node, daemon, arguments, {}, wrapper)

    def signal(self, host: str, processes: list[str] | None, number: signal.Signals) -> None:
        remote = self.remote(host)
        remote.call("signal", names=processes, number=number)
        if number != signal.SIGCONT and remote.name in NODES and "rmtd" in (processes or ["rmtd"]):
            self.record.states[remote.name].append((remote.acted_at, "UNKNOWN"))

    def status(self, node: str) -> dict[str, Any]:
        """Empty if its `rmtd` is not running."""
        remote = self.remote(node)
        try:
            status: dict[str, Any] = remote.call("ask_rmtd", node=remote.name, command="status")
        except StepError:
            return {}
        states = self.record.states[remote.name]
        if states and states[-1][1] == "UNKNOWN":  # it has thawed, and logs no transition for that
            states.append((remote.acted_at, status["state"]))
        return status

    def wait(self, look: Callable[[], str | float | None], seconds: float | None) -> None:
        """For so long after the last action.

        `look` gives the obstacle, or since when there has been none, or None if it cannot tell.
        """
        since = self.acted_at if seconds is not None else monotonic()
        deadline = since + (_START_SECONDS if seconds is None else seconds) * self.patience
        while True:
            now, found = monotonic(), look()
            if not isinstance(found, str):
                if (moment := found or now) > deadline:
                    raise StepError(f"it was seen only after {moment - since:.3f} s")
                return
            if self.record.crashes:
                raise StepError(self.record.crashes[0])
            if now > deadline + _REPORTING_SECONDS * self.patience:
                raise StepError(found)
            time.sleep(_POLL_SECONDS)

    def start_module(
        self,
        host: str,
        name: str,
        arguments: list[str],
        variables: dict[str, str] | None = None,
        wrapper: Iterable[str] = (),
    ) -> None:
        remote = self.remote(host)
        command = [*wrapper, self.pythons.get(remote.name, remote.python), "-m", *arguments]
        remote.call("start", name=name, arguments=command, variables=VARIABLES | (variables or {}))

    def _configuration(self) -> str:
        ioc = self.address("ioc", "plant")
        tables: dict[str, Any] = {
            "gateway": {"ioc_addresses": [f"{ioc}:{PORT}"], "sport": PORT},
            "pair": {
                "key_file": "pair.key",
                "heartbeat_port": HEARTBEAT_PORT,
                **stretched_timing(self.patience),
            },
            "witnesses": {
                "clients": [self.address("client", "public")],
                "iocs": [ioc],
                "silence_ms": round(self.patience * 1000),
            },
            "nodes": {
                node: {"run_dir": "run"}
                | {network: self.address(node, network) for network in ("public", "private")}
                for node in NODES
            },
        }
        for extra in self.extra_configuration:
            tables = _merged(tables, extra)
        return "".join(f"{json.dumps(key)} = {_inline(value)}\n" for key, value in tables.items())


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _merged(old.get(key), value) for key, value in new.items()}
    return new


def _inline(value: object) -> str:
    """As TOML, whose scalars are written as JSON's are."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(key)} = {_inline(it)}' for key, it in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str)
