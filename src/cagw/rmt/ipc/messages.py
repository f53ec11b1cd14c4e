"""What the three daemons and `rmtctl` say to each other on one host."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.heartbeat import Path
from cagw.rmt.core.machine import State
from cagw.rmt.core.move import Move, Progress
from cagw.rmt.ipc.activity import MAX_ROWS, MAX_SECONDS, Activity
from cagw.rmt.ipc.circuit_messages import CircuitMessage
from cagw.rmt.ipc.model import Model, Versioned

# How long `rmtd` waits for its drivers to reload.
RELOAD_SECONDS = 30.0

Command = Literal["status", "events", "failover", "reload", "pause", "resume", "drain", "undrain"]


class Condition(Model):
    """A fault makes the node unfit. A warning is only an alarm."""

    running: bool = False
    faults: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The faults mean that the node cannot serve at all, or cannot reach these networks.
    down: bool = False
    cut_off: tuple[str, ...] = ()
    # One of the faults is only that its first check has not ended.
    unchecked: bool = False


class PartnerStatus(Model):
    node: str
    state: State | Literal["UNKNOWN"]
    health: str | None
    fault: str
    drained: bool = False
    # It does not hear this node.
    deaf: bool = False
    # Heartbeats come from it, but with another key.
    bad_signature: bool = False
    # The parts of the configuration and the policy in which it differs.
    differences: list[str] = []


class IocPath(Model):
    """The heartbeat path on the IOCs' network."""

    state: Literal["up", "down"]
    address: str
    partner_address: str


class ArbiterStatus(Model):
    # The node that held the lease when the arbiter last answered, if any did.
    holder: str
    # Why the last request failed, if it did.
    failure: str
    # This node serves nothing, because it has neither its partner's ear nor the lease.
    barred: bool


class Status(Model):
    """The output of `rmtctl status --json`."""

    node: str
    state: State
    reason: str
    seconds_in_state: float
    health: str
    partner: PartnerStatus
    paths: dict[Path, Literal["up", "down"]]
    drivers: dict[str, Condition]
    alarms: list[str]
    paused: bool = False
    failovers: int = 0
    last_failover: str = ""
    # For each node's service address, the nodes that claim it.
    addresses: dict[str, list[str]] = {}
    drained: bool = False
    circuits: CircuitCounts | None = None
    # Of each part of the configuration and the policy that is in force.
    digests: dict[str, str] = {}
    # This node is master, and there is a sign that its partner is too.
    split_brain: bool = False
    # None where the pair has no third heartbeat path.
    ioc_path: IocPath | None = None
    # Why a power cut of the partner would be noticed only after a full silence.
    slow_takeover: str = ""
    # None where the pair has no arbiter.
    arbiter: ArbiterStatus | None = None

    @property
    def is_partner_heard(self) -> bool:
        return "up" in (*self.paths.values(), self.ioc_path and self.ioc_path.state)


class Event(Model):
    """A line of `rmtctl events --json`."""

    number: int
    time: float
    kind: str
    text: str


class Hello(Versioned):
    """A driver's first message to `rmtd`. From then on it gets `Order`s and sends `Report`s."""

    kind: Literal["hello"] = "hello"
    node: str
    driver: str


class Wills(Model):
    """What each follower is to send the partner, once it has lost `rmtd` and has let go."""

    # By the follower's name.
    datagrams: dict[str, bytes] = {}
    # For each path: this node's address, the partner's, and the port.
    routes: tuple[tuple[str, str, int], ...] = ()


class Order(Versioned):
    """From `rmtd` to a driver. It replaces every earlier order, and lapses at `until`."""

    kind: Literal["order"] = "order"
    number: int
    serve: bool
    partner_fit: bool
    until: float
    # When a reload was last ordered, in nanoseconds of the monotonic clock, or 0.
    reloads: int = 0
    # The service addresses to hold, and those that the partner claims, by their home nodes.
    addresses: tuple[str, ...] = ()
    partner_addresses: tuple[str, ...] = ()
    # They are announced again when this changes.
    epoch: int = 0
    moves: tuple[Move, ...] = ()
    # For a process that has reported that it is stopping.
    may_stop: bool = True
    # Clients can reach the partner, even if they are not to be sent there.
    partner_reachable: bool = False
    # For each address, this changes when the partner may have had it.
    tenures: dict[str, float] = {}
    # The partner would take the addresses if this node were lost.
    covered: bool = False
    # Each node's fixed address on the IOCs' network, which may be its public or private one. It is
    # empty until it is known. The partner's is remembered while the partner is silent.
    ioc_address: str = ""
    partner_ioc_address: str = ""
    # Sent when it has changed, and once a second.
    status: Status | None = None
    # Sent with the status.
    wills: Wills | None = None


class Report(Versioned):
    """From a driver to `rmtd`: how it is, after it has complied with the order of that number."""

    kind: Literal["report"] = "report"
    order: int
    condition: Condition
    # Of the drivers that this process runs.
    parts: dict[str, Condition] = {}
    digests: dict[str, str] = {}
    reloads: int = 0
    reload_error: str = ""
    # The service addresses that it has put on the host, and those that its lease lets it use.
    addresses: tuple[str, ...] = ()
    in_use: tuple[str, ...] = ()
    moves: dict[int, Progress] = {}
    stopping: bool = False
    circuits: CircuitCounts | None = None


class Query(Versioned):
    """From `rmtctl` to `rmtd`, which answers once and closes the connection."""

    kind: Literal["query"] = "query"
    node: str
    command: Command
    force: bool = False


class Outcome(Versioned):
    kind: Literal["outcome"] = "outcome"
    ok: bool
    text: str


class StatusReply(Versioned):
    kind: Literal["status"] = "status"
    status: Status


class EventsReply(Versioned):
    kind: Literal["events"] = "events"
    events: list[Event]


class Inquiry(Versioned):
    """From `rmtctl` to the worker: watch the traffic for so long."""

    kind: Literal["inquiry"] = "inquiry"
    node: str
    seconds: float = Field(ge=0, le=MAX_SECONDS)
    rows: int = Field(ge=0, le=MAX_ROWS)


class ActivityReply(Versioned):
    kind: Literal["activity"] = "activity"
    activity: Activity


Message = (
    Hello
    | Order
    | Report
    | CircuitMessage
    | Query
    | Outcome
    | StatusReply
    | EventsReply
    | Inquiry
    | ActivityReply
)
MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="kind")])
