"""What a worker tells `rmtctl` of its traffic. Rates are per second. Text is fit to be shown."""

from dataclasses import dataclass

MAX_SECONDS, MAX_ROWS = 10, 100
# `rmtd` checks the worker from this loopback address, which no site's -signore lists.
PROBE_HOST = "127.255.255.254"


@dataclass(frozen=True, slots=True)
class BusyClient:
    address: str
    user: str
    host: str
    channels: int
    updates: float
    requests: float
    bytes_out: float
    bytes_in: float


@dataclass(frozen=True, slots=True)
class BusyPv:
    name: str
    ioc: str
    channels: int
    # From its IOC, and to all its clients.
    events: float
    updates: float
    requests: float
    # Of those updates.
    bytes_out: float


@dataclass(frozen=True, slots=True)
class Unanswered:
    name: str
    cause: str
    rate: float
    # Since the worker started, and by the host that asked.
    searches: int
    askers: dict[str, int]


@dataclass(frozen=True, slots=True)
class Activity:
    """The output of `rmtctl top --json`."""

    seconds: float
    cpu: float
    circuits: int
    iocs: int
    connected_pvs: int
    unconnected_pvs: int
    updates: float
    searches: float
    clients: list[BusyClient]
    pvs: list[BusyPv]
    unanswered: list[Unanswered]
