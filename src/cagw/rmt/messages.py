"""What `rmtd`, its drivers and `rmtctl` say to each other on one host."""

from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from cagw.rmt.heartbeat import Path
from cagw.rmt.machine import State

# How long `rmtd` waits for its drivers to reload.
RELOAD_SECONDS = 30.0

Port = Annotated[int, Field(ge=0, le=65535)]
Command = Literal["status", "events", "failover", "reload", "pause", "resume"]


class Model(BaseModel):
    """Unknown fields are ignored, so a release can add one without a new version."""

    model_config = ConfigDict(frozen=True)


class Versioned(Model):
    version: Literal[1] = 1


class Condition(Model):
    """A fault makes the node unfit. A warning is only an alarm."""

    running: bool = False
    faults: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The faults mean that the node cannot serve at all, or cannot reach these networks.
    down: bool = False
    cut_off: tuple[str, ...] = ()


class PartnerStatus(Model):
    node: str
    state: State | Literal["UNKNOWN"]
    health: str | None
    fault: str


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


class Event(Model):
    """A line of `rmtctl events --json`."""

    number: int
    time: float
    kind: str
    text: str


class Hello(Versioned):
    kind: Literal["hello"] = "hello"
    node: str
    driver: str


class Order(Versioned):
    kind: Literal["order"] = "order"
    number: int
    serve: bool
    partner_fit: bool
    until: float
    # A driver reloads when this changes.
    reloads: int = 0
    # The service addresses to hold, and those that the partner claims, by their home nodes.
    addresses: tuple[str, ...] = ()
    partner_addresses: tuple[str, ...] = ()
    # They are announced again when this changes.
    epoch: int = 0
    # Sent when it has changed, and once a second.
    status: Status | None = None


class Report(Versioned):
    kind: Literal["report"] = "report"
    order: int
    condition: Condition
    # Of the drivers that this process runs.
    parts: dict[str, Condition] = {}
    digests: dict[str, str] = {}
    reloads: int = 0
    reload_error: str = ""
    addresses: tuple[str, ...] = ()


class Orphans(Versioned):
    """From the worker to `rmt-driver`: clients of an address that has moved here."""

    kind: Literal["orphans"] = "orphans"
    address: IPv4Address
    clients: list[tuple[IPv4Address, Port]]


class Query(Versioned):
    kind: Literal["query"] = "query"
    node: str
    command: Command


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


Message = Hello | Order | Report | Orphans | Query | Outcome | StatusReply | EventsReply
MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="kind")])
