"""What `rmtd`, its drivers and `rmtctl` say to each other on one host."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from cagw.rmt.heartbeat import Path
from cagw.rmt.machine import State

HealthName = Literal["fit", "degraded", "down"]


class Model(BaseModel):
    """Unknown fields are ignored, so a release can add one without a new version."""

    model_config = ConfigDict(frozen=True)


class Versioned(Model):
    version: Literal[1] = 1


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


class Condition(Model):
    """A fault makes the node unfit, and with `down` it cannot serve. A warning is only an alarm."""

    running: bool
    down: bool = False
    faults: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Report(Versioned):
    kind: Literal["report"] = "report"
    order: int
    condition: Condition


class Query(Versioned):
    kind: Literal["query"] = "query"
    node: str
    command: Literal["status", "failover"]


class Outcome(Versioned):
    kind: Literal["outcome"] = "outcome"
    ok: bool
    text: str


class PartnerStatus(Model):
    node: str
    state: State | Literal["UNKNOWN"]
    health: HealthName | None
    fault: str


class Status(Model):
    """The output of `rmtctl status --json`."""

    node: str
    state: State
    reason: str
    seconds_in_state: float
    health: HealthName
    partner: PartnerStatus
    paths: dict[Path, Literal["up", "down"]]
    drivers: dict[str, Condition]
    alarms: list[str]


class StatusReply(Versioned):
    kind: Literal["status"] = "status"
    status: Status


Message = Hello | Order | Report | Query | Outcome | StatusReply
MESSAGE: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="kind")])
