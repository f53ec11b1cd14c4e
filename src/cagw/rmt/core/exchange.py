"""What a node is given at each step, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.heartbeat import Heartbeat
from cagw.rmt.core.machine import Health, State
from cagw.rmt.core.move import Move, Progress


@dataclass(frozen=True, slots=True)
class Timing:
    heartbeat: float = 0.05
    silence: float = 0.3
    startup: float = 2.0

    @property
    def lease(self) -> float:
        """Shorter than the silence, so that a role has lapsed before the partner takes it."""
        return self.silence - self.heartbeat

    @property
    def stall(self) -> float:
        return self.heartbeat + self.silence / 4

    @property
    def tick(self) -> float:
        """The time between probes of a kernel that has not answered."""
        return max(self.silence / 60, 0.005)

    @property
    def handover(self) -> float:
        return 2 * self.silence


@dataclass(slots=True)
class Checkup:
    """The drivers, taken together."""

    health: Health
    running: bool
    fault: str = ""
    # For how long the partner must be healthier before this fault is a reason to give way.
    settle: float = 0.0
    digests: dict[str, str] = field(default_factory=dict)
    unanswered: tuple[str, ...] = ()
    # The service addresses that are on the host.
    addresses: tuple[str, ...] = ()
    # Those from which the worker may still send.
    in_use: tuple[str, ...] = ()
    # How far the worker has got with each move. None where there is no worker.
    moves: dict[int, Progress] | None = None
    # A daemon has been told to stop, and waits for the circuits to go.
    stopping: bool = False
    circuits: CircuitCounts | None = None


@dataclass(frozen=True, slots=True)
class Transition:
    old: State
    new: State
    reason: str


class Duties(NamedTuple):
    """What the drivers are to do now. `ipc.messages.Order` carries it, and explains the fields."""

    serve: bool
    name_partner: bool
    addresses: tuple[str, ...]
    partner_addresses: tuple[str, ...]
    epoch: int
    moves: tuple[Move, ...]
    may_stop: bool
    partner_reachable: bool
    tenures: dict[str, float]
    covered: bool
    # This node's, and the partner's.
    ioc_addresses: tuple[str, str]


@dataclass(slots=True)
class Step:
    transitions: list[Transition]
    heartbeats: list[Heartbeat]
    # None unless the drivers are due an order.
    order: Duties | None
    # When that order lapses.
    until: float
