"""One node's memory between decisions: its state, its timers and its view of the partner.

No I/O and no clock, so that a simulation can run a pair.
"""

import math
from dataclasses import dataclass

from cagw.rmt.heartbeat import PartnerWatch, Path, Standing
from cagw.rmt.machine import SERVING, Health, Own, State, decide, refuse_failover

_MAX_FAULT_CHARACTERS = 120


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
    def handover(self) -> float:
        return 2 * self.silence


@dataclass(frozen=True, slots=True)
class Checkup:
    """The drivers, taken together."""

    health: Health
    running: bool
    fault: str = ""


@dataclass(frozen=True, slots=True)
class Transition:
    old: State
    new: State
    reason: str


class Node:
    def __init__(self, watch: PartnerWatch, first: bool, timing: Timing, now: float) -> None:
        self.watch = watch
        self.timing = timing
        self.state = State.INITIAL
        self.reason = "rmtd has started"
        self.since = now
        self.checkup = Checkup(Health.DOWN, running=False)
        self.leaving = False
        self._first = first
        self._term = 0
        self._starting_until = now + max(timing.startup, timing.silence)
        self._awake_at = self._running_at = now
        self._lapsed_at: float | None = None
        self._failover_of: int | None = None
        self._failover_until = -math.inf

    def wake(self, now: float) -> bool:
        """Call before each `step`. True if this process has just been stalled."""
        before, self._awake_at = self._awake_at, now
        if now - before < self.timing.stall:
            return False
        self.watch.excuse(before, now)
        if before < self._starting_until:
            self._starting_until = max(self._starting_until, now + self.timing.silence)
        self._running_at = now
        if now - before >= self.timing.lease:
            self._lapsed_at = now
        return True

    def step(self, checkup: Checkup, now: float) -> list[Transition]:
        self.checkup = checkup
        transitions = []
        for _ in State:
            if checkup.running or self.state is not State.CMD_TO_FAIL:
                self._running_at = now
            decision = decide(self._own(now), self.watch.partner(now))
            self._term = decision.term
            if decision.state is self.state:
                break
            transitions.append(Transition(self.state, decision.state, decision.reason))
            self.state, self.reason, self.since = decision.state, decision.reason, now
            self._failover_of = None
        if self._lapsed_at is not None and (
            self.watch.acknowledged >= self._lapsed_at
            or now >= self._lapsed_at + self.timing.silence
        ):
            self._lapsed_at = None
        return transitions

    def command_failover(self, now: float) -> str | None:
        """Start a failover, or say why not."""
        partner = self.watch.partner(now)
        refusal = refuse_failover(self._own(now), partner)
        if refusal is None and partner is not None:
            self._failover_of = self._term if self.state in SERVING else partner.term
            self._failover_until = now + self.timing.handover
        return refusal

    def failover_pending(self, now: float) -> bool:
        partner = self.watch.partner(now)
        return (
            self.state is State.CMD_TO_FAIL
            or (partner is not None and partner.state is State.CMD_TO_FAIL)
            or self._asking(now) is not None
        )

    def may_serve(self) -> bool:
        """After a long stall the partner may have taken over, so a master hears from it first."""
        return self.state in SERVING and self._lapsed_at is None

    def partner_fit(self, now: float) -> bool:
        """True if clients may be sent to the partner. They would reach it by the public path."""
        partner = self.watch.partner(now)
        return (
            partner is not None
            and partner.health is Health.FIT
            and self.watch.hears(Path.PUBLIC, now)
        )

    def standing(self, now: float) -> Standing:
        return Standing(
            state=self.state,
            health=Health.DOWN if self.leaving else self.checkup.health,
            term=self._term,
            running=self.checkup.running,
            first=self._first,
            fault=self.checkup.fault[:_MAX_FAULT_CHARACTERS],
            failover_of=self._asking(now),
        )

    def _asking(self, now: float) -> int | None:
        return self._failover_of if now < self._failover_until else None

    def _own(self, now: float) -> Own:
        partner = self.watch.standing(now)
        # The hosts' files may list the nodes in different orders.
        disputed = partner is not None and partner.first == self._first
        return Own(
            self.state,
            self.checkup.health,
            self._term,
            self.watch.sorts_first if disputed else self._first,
            starting=now < self._starting_until,
            commanded=self._term in (self._asking(now), partner and partner.failover_of),
            handover_overdue=now - self._running_at > self.timing.handover,
            leaving=self.leaving,
        )
