"""One node: its state and timers, its view of the partner, and when it speaks.

No I/O and no clock, so that the simulation runs the same code as `rmtd`.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

from cagw.rmt.core import machine
from cagw.rmt.core.address_history import Absence, AddressHistory
from cagw.rmt.core.damping import Damping
from cagw.rmt.core.exchange import Checkup, Duties, Step, Timing, Transition
from cagw.rmt.core.heartbeat import ALL_PATHS, AnyPath, Heartbeat, Path, Standing, Will
from cagw.rmt.core.kernel_watch import KernelWatch
from cagw.rmt.core.machine import SERVING, Decision, Drain, Health, Own, Partner, State
from cagw.rmt.core.move import Stage
from cagw.rmt.core.partner_watch import PartnerWatch, Verdict
from cagw.rmt.core.placement import Placement, can_take
from cagw.rmt.core.safeguards import ROLE, Safeguards
from cagw.rmt.core.switch import SharedSwitch

_MAX_FAULT_CHARACTERS = 100
# A partner that differs in these may not be listening where this node would send its clients.
_ADDRESSING = ("[nodes]", "the gateway's port")


class Node:
    """Call `wake` and then `step` at each `next_step`, and whenever `receive` returns True.

    A step runs the state machine until it rests. The heartbeats and the order that it returns
    describe the same moment. After a stall that has outlasted the lease, the node serves nothing
    until the partner has answered it or has stayed silent.

    With `is_quick`, the addresses of a partner are taken as soon as it is presumed lost. The role
    always waits for silence, so that the partner's lease has run out.
    """

    def __init__(
        self,
        watch: PartnerWatch,
        first: bool,
        timing: Timing,
        now: float,
        decide: Callable[[Own, Partner | None], Decision] = machine.decide,
        has_addresses: bool = False,
        is_quick: bool = False,
        safeguards: Safeguards | None = None,
    ) -> None:
        self.safeguards = safeguards or Safeguards()
        self.is_quick = is_quick and has_addresses
        self.kernel = KernelWatch(timing)
        # Why the partner was presumed lost, each time, for the caller to take.
        self.news: list[str] = []
        self.placement = None
        if has_addresses:
            self.placement = Placement(watch.node, watch.partner_name, timing.silence)
        self.watch = watch
        self.timing = timing
        self.state = State.INITIAL
        self.reason = "rmtd has started"
        self.since = now
        self.checkup = Checkup(Health.DOWN, running=False)
        self.stopping = self.leaving = self.may_stop = False
        self._staying_at = now
        self.failovers = 0
        self.ioc_address = ""
        self.last_failover = ""
        self.damping = Damping()
        self._decide = decide
        self._first = first
        self._term = 0
        self._pause = SharedSwitch()
        self._drains = {name: SharedSwitch() for name in (watch.node, watch.partner_name)}
        self._is_forced = False
        self._history = AddressHistory(now)
        self._absence = Absence()
        self._starting_until = now + max(timing.startup, timing.silence)
        self._awake_at = self._running_at = self._as_healthy_at = self._next_beat = now
        self._lapsed_at: float | None = None
        self._failover_of: int | None = None
        self._failover_until = -math.inf
        self._shared: tuple[str, ...] = ()
        self._told: Standing | None = None
        self._ordered: Duties | None = None
        self._is_cut_short = False

    @property
    def paused(self) -> bool:
        return self._pause.is_on

    @property
    def drain(self) -> Drain:
        if self._is_forced:
            return Drain.FORCED
        if self.placement and (self.stopping or self.checkup.stopping):
            return Drain.STOPPING
        return Drain.ORDERED if self._drains[self.watch.node].is_on else Drain.NONE

    @property
    def partner_is_drained(self) -> bool:
        """Whether an operator has drained the partner. This is known while it is silent too."""
        return self._drains[self.watch.partner_name].is_on

    @property
    def drain_counts(self) -> dict[str, int]:
        return {name: switch.count for name, switch in self._drains.items()}

    @property
    def probes_kernel(self) -> bool:
        """A silent kernel is too little evidence for a pair that has an arbiter or a fence."""
        return self.is_quick and not self.safeguards.are_any

    def next_step(self, now: float) -> float:
        moments = [self.watch.silent_at]
        if arbitration := self.safeguards.arbitration:
            moments += [arbitration.until, arbitration.partner_barred_at(self.watch.heard_at)]
        return min([self._next_beat, *(each for each in moments if each > now)])

    def receive(self, path: AnyPath, beat: Heartbeat, now: float) -> bool:
        """True if it is news, and so is to be followed by a step."""
        watch = self.watch
        standing, was_heard = watch.standing(now), watch.hears(path, now)
        was_lost = watch.is_presumed_lost(now)
        verdict = watch.receive(path, beat, now)
        if verdict is Verdict.ACCEPTED:
            self.kernel.note_heartbeat(now)
        if verdict is Verdict.STRANGER or (verdict is Verdict.ACCEPTED and standing is None):
            self._told = None  # so that it is answered at once
            return True
        if verdict is Verdict.ACCEPTED and (arbitration := self.safeguards.arbitration):
            if standing != watch.standing(now):
                self._told = None  # The partner acts on a new claim once it is acknowledged.
            if arbitration.awaits_partner:
                return True
        return verdict is Verdict.ACCEPTED and (
            not was_heard
            or was_lost
            or standing != watch.standing(now)
            or self._lapsed_at is not None
        )

    def receive_will(self, will: Will, now: float) -> bool:
        """True if it is to be followed by a step."""
        if not (self.watch.receive_will(will) and self._may_presume(now)):
            return False
        self._presume_lost("its rmtd has ended, and its other daemons have let go", now)
        return True

    def are_both_quick(self, now: float) -> bool:
        heard = self.watch.standing(now)
        return self.is_quick and heard is not None and heard.quick

    def look_at_kernel(self, now: float) -> Collection[AnyPath]:
        """Call in the place of `KernelWatch.look`. A step is due if `doubts_partner` then."""
        paths = ALL_PATHS if self.probes_kernel and self.are_both_quick(now) else ()
        return self.kernel.look([path for path in paths if self.watch.hears(path, now)], now)

    def doubts_partner(self, now: float) -> bool:
        """A node that has lost a network may itself be the one that is out of reach."""
        return (
            self.kernel.is_silent
            and self.checkup.health > Health.CUT_OFF
            and self._may_presume(now)
        )

    def wake(self, now: float) -> bool:
        """Call before each `step`. True if this process has just been stalled."""
        before, self._awake_at = self._awake_at, now
        if now - before < self.timing.stall:
            return False
        self.watch.discount_stall(before, now)
        if before < self._starting_until:
            self._starting_until = max(self._starting_until, now + self.timing.silence)
        self._running_at = now
        if now - before >= self.timing.lease:
            self._lapsed_at = now
            if self.placement:
                self.placement.let_go()
                self._history.update((), None, now)
        return True

    def step(self, checkup: Checkup, now: float) -> Step:
        """Call at `next_step`, and on any news. A change is passed on at once."""
        self.checkup = checkup = self._safeguard(checkup, now)
        if self.doubts_partner(now):
            self._presume_lost("its kernel does not answer on any path", now)
        partner, heard = self.watch.partner(now), self.watch.standing(now)
        if heard:
            self._pause.hear(heard.pauses)
            for name, switch in self._drains.items():
                switch.hear(heard.drains.get(name, 0))
        if partner is None or partner.health <= checkup.health:
            self._as_healthy_at = now
        transitions = self._come_to_rest(partner, now)
        # After a long stall the partner may have taken over, so a master hears from it first.
        if self._lapsed_at is not None and (
            self.watch.acknowledged >= self._lapsed_at
            or now >= self._lapsed_at + self.timing.silence
        ):
            self._lapsed_at = None
        is_due = now >= self._next_beat
        if is_due:
            self._next_beat = now + self.timing.heartbeat
        is_sure = self._lapsed_at is None
        if self.watch.is_presumed_lost(now):
            partner = heard = None
        if self.placement and is_sure:
            own, reach = self._own(now), self._absence.reach
            is_split = self.state in SERVING and self.watch.why_split(now) is not None
            self.placement.update(own, partner, heard, now, checkup.moves, reach, is_split)
        held = self.placement.held if self.placement else ()
        self._history.update(held, heard, now)
        is_absent = partner is None or partner.deaf
        self._absence.update(is_absent, checkup.circuits, self._history.gained.values(), now)
        self.may_stop = self._is_ready_to_stop(partner, heard, now)
        standing = self._standing(now)
        confirmed = self.safeguards.confirm(standing, self.watch, now)
        addresses = tuple(name for name in standing.addresses if name in confirmed)
        order = Duties(
            serve=is_sure and ROLE in confirmed,
            name_partner=self._may_name_partner(now),
            addresses=addresses,
            partner_addresses=heard.addresses if heard else (),
            epoch=self.placement.epoch if self.placement else 0,
            moves=tuple(self.placement.moves.values()) if self.placement else (),
            may_stop=self.may_stop,
            partner_reachable=self._reaches_partner(now),
            tenures={name: self._history.current[name] for name in addresses},
            covered=can_take(partner)
            and not (self.paused or self._history.undecided)
            and not (heard and heard.drain >= Drain.STOPPING),
            ioc_addresses=(self.ioc_address, self.watch.ioc_address),
        )
        until = now + self.timing.lease
        # An order that was cut short is renewed as soon as it can be.
        was_cut_short, self._is_cut_short = self._is_cut_short, False
        if (arbitration := self.safeguards.arbitration) and confirmed and arbitration.until < until:
            until, self._is_cut_short = arbitration.until, True
        step = Step(
            transitions,
            self.watch.heartbeats(standing, now) if is_due or standing != self._told else [],
            order if is_due or was_cut_short or order != self._ordered else None,
            until,
        )
        self._told, self._ordered = standing, order
        return step

    def command_failover(self, now: float) -> str | None:
        """Start a failover, or say why not."""
        partner = self.watch.partner(now)
        refusal = machine.refuse_failover(self._own(now), partner)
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

    def set_paused(self, paused: bool) -> None:
        self._pause.set(paused)
        if not paused:
            self.damping.reset()

    def partner_knows_of_pause(self, now: float) -> bool:
        heard = self.watch.standing(now)
        return heard is not None and heard.pauses >= self._pause.count

    def set_drained(self, drained: bool, by_force: bool = False) -> None:
        self._drains[self.watch.node].set(drained)
        self._is_forced = drained and (by_force or self._is_forced)
        if self.placement:
            self.placement.retry_now()

    def unanswered_for_partner(self, now: float) -> tuple[str, ...]:
        """A deaf partner cannot discount what the two share, so neither may this node.

        Once the partner is silent, what they shared is discounted for as long as it lasts.
        """
        partner, heard = self.watch.partner(now), self.watch.standing(now)
        if partner and heard:
            self._shared = () if partner.deaf else heard.unanswered
        else:
            self._shared = tuple(each for each in self._shared if each in self.checkup.unanswered)
        return self._shared

    def differences(self, now: float) -> list[str]:
        """The parts of the configuration and the policy in which the two nodes differ."""
        heard, own = self.watch.standing(now), self.checkup.digests
        theirs = heard.digests if heard else {}
        return [part for part in own if theirs.get(part, own[part]) != own[part]]

    def _safeguard(self, checkup: Checkup, now: float) -> Checkup:
        """A barred node counts as down, so it lets go of everything and its partner knows."""
        if not self.safeguards.are_any:
            return checkup
        self.checkup = checkup
        own = self._own(now)
        self.safeguards.update(
            own, self.placement.held if self.placement else None, self.watch, now
        )
        if not self.safeguards.is_barred or (own.starting and own.state is State.INITIAL):
            return checkup
        return replace(checkup, health=Health.DOWN, fault="it lacks the arbiter's lease")

    def _may_presume(self, now: float) -> bool:
        heard = self.watch.standing(now)
        has_any = heard is not None and bool(heard.addresses or heard.releasing)
        return has_any and self.are_both_quick(now) and not self.watch.is_presumed_lost(now)

    def _presume_lost(self, why: str, now: float) -> None:
        self.watch.presume_lost(now)
        self.news.append(f"{self.watch.partner_name} is presumed lost: {why}")

    def _is_ready_to_stop(
        self, partner: Partner | None, heard: Standing | None, now: float
    ) -> bool:
        """Whatever circuits could be moved have been, and none are on their way here."""
        if self.placement is None:
            return True
        if self.drain < Drain.STOPPING:
            self._staying_at = now
            return False
        if self.placement.moves:
            return False
        if heard is None or not can_take(partner) or self.checkup.health is Health.DOWN:
            return True
        # Until the partner knows of the stop, it may begin a move.
        knows = self.watch.acknowledged > self._staying_at
        return knows and not (heard.releasing or heard.handed)

    def _come_to_rest(self, partner: Partner | None, now: float) -> list[Transition]:
        transitions: list[Transition] = []
        for _ in range(len(State)):
            if self.checkup.running or self.state is not State.CMD_TO_FAIL:
                self._running_at = now
            decision = self._decide(self._own(now), partner)
            self._term = decision.term
            if decision.state is self.state:
                break
            transitions.append(Transition(self.state, decision.state, decision.reason))
            self._count_failover(transitions[-1], partner, now)
            self.state, self.reason, self.since = decision.state, decision.reason, now
            self._failover_of = None
        return transitions

    def _count_failover(self, change: Transition, partner: Partner | None, now: float) -> None:
        holding = (*SERVING, State.CMD_TO_FAIL)
        if change.old is State.INITIAL or (change.old in holding) == (change.new in holding):
            return
        self.failovers += 1
        self.last_failover = change.reason
        is_drain = self.drain or (partner and partner.drain)
        if is_drain or State.CMD_TO_FAIL in (change.old, partner and partner.state):
            self.damping.reset()
        else:
            self.damping.note_move(now)

    def _reaches_partner(self, now: float) -> bool:
        """Whether clients that were sent to the partner would reach it, by the public path."""
        heard = self.watch.standing(now)
        return (
            heard is not None
            and heard.health > Health.DOWN
            and not self.watch.is_presumed_lost(now)
            and self.watch.hears(Path.PUBLIC, now)
            and not any(part in _ADDRESSING for part in self.differences(now))
        )

    def _may_name_partner(self, now: float) -> bool:
        heard = self.watch.standing(now)
        return (
            heard is not None
            and self._reaches_partner(now)
            and heard.health >= self.checkup.health
            and not heard.drain
            and (self.placement is None or self.watch.partner_name in heard.addresses)
        )

    def _standing(self, now: float) -> Standing:
        checkup, placement = self.checkup, self.placement
        claimed = placement.held if placement else ()
        crossing = placement.at(Stage.CROSSING) if placement else ()
        return Standing(
            state=self.state,
            health=Health.DOWN if self.leaving else checkup.health,
            term=self._term,
            running=checkup.running,
            first=self._first,
            fault=checkup.fault[:_MAX_FAULT_CHARACTERS],
            failover_of=self._asking(now),
            pauses=self._pause.count,
            digests=checkup.digests,
            unanswered=checkup.unanswered,
            addresses=claimed,
            releasing=tuple(
                sorted({*checkup.addresses, *checkup.in_use, *crossing} - set(claimed))
            ),
            handed=placement.at(Stage.HANDED) if placement else (),
            stuck=dict(placement.failures) if placement else {},
            losses=dict(placement.losses) if placement else {},
            started=self._history.started,
            gained=dict(self._history.gained),
            reach=self._absence.reach,
            went_on=self._absence.went_on,
            drain=self.drain,
            drains=self.drain_counts,
            ioc_address=self.ioc_address,
            quick=self.is_quick,
            alone=self.watch.is_presumed_lost(now),
        )

    def _asking(self, now: float) -> int | None:
        return self._failover_of if now < self._failover_until else None

    def _own(self, now: float) -> Own:
        heard, checkup, hold = self.watch.standing(now), self.checkup, self.damping.hold(now)
        # The hosts' files may list the nodes in different orders.
        disputed = heard is not None and heard.first == self._first
        # Damping is for a master that still serves. It never prolongs an outage.
        is_damped = checkup.health is Health.DEGRADED and self.state in SERVING
        patience = max(checkup.settle, hold if is_damped else 0)
        return Own(
            self.state,
            checkup.health,
            self._term,
            self.watch.sorts_first if disputed else self._first,
            starting=now < self._starting_until,
            commanded=self._term in (self._asking(now), heard and heard.failover_of),
            handover_overdue=now - self._running_at > self.timing.handover,
            leaving=self.leaving,
            paused=self.paused,
            patient=now - self._as_healthy_at < patience,
            flapping=hold > 0,
            drain=self.drain,
            barred=self.safeguards.is_barred,
            may_take_over=self.safeguards.may_take_over,
        )
