"""Which service addresses a node holds. Each is known by the name of its home node. No I/O.

Theory of operation:

- A node gives its addresses up when it cannot serve, or when its partner ranks higher.
- Its partner takes an address once it has been given up, or when the node falls silent or is
  presumed lost, and gives it back when the node has been as healthy for a while.
- While both nodes work and hear each other, an address goes by a move, which takes its circuits
  along. The address stays while the workers prepare, is on no node while the circuits cross, and
  is then kept for the partner.
- A node that has been cut off from everything listens for its partner before it claims anything.
- When both claim an address, the one that heard from more clients while they were apart keeps it,
  because it has the live circuits. If neither heard any, its home node keeps it. If both heard as
  many, the node that took it over does. A node that the partner cannot hear gives way.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from cagw.rmt.core.heartbeat import Standing
from cagw.rmt.core.machine import Drain, Health, Own, Partner, State, is_as_good_as_silent
from cagw.rmt.core.move import MOVE_SECONDS, STAGE_SECONDS, Move, Progress, Stage

RETURN_SECONDS = 5.0
# The longest that a drain or an undrain takes.
DRAIN_SECONDS = MOVE_SECONDS + RETURN_SECONDS
RETRY_SECONDS = 5.0
# A node that loses both networks this soon after it lost its partner is the one that was cut off.
_SAME_EVENT_SECONDS = 5.0
# A fault that reaches both nodes within this time moves nothing.
_SHARED_FAULT_SECONDS = 0.5
# A spanning tree can keep a port shut for 30 s after its carrier has come, and then ARP takes its
# time. Whatever a node sent for an address as the port opened would reset the partner's circuits.
LISTEN_SECONDS = 35.0


class Placement:
    """The addresses that this node claims, and the moves that it orders.

    An address that is moving is in `held` only while its move is preparing. This node never takes
    an address that a partner which it hears still holds or is still releasing.
    """

    def __init__(self, own: str, partner: str, silence: float) -> None:
        self.held: tuple[str, ...] = ()
        self.moves: dict[str, Move] = {}
        # Why an address that should go is still here.
        self.failures: dict[str, str] = {}
        # For those whose last move cost circuits, what happened.
        self.losses: dict[str, str] = {}
        # What became of each move, for the caller to take.
        self.news: list[str] = []
        # It rises when the partner ceases to hold an address that this node holds too, because
        # the neighbours may have learned the partner's hardware address.
        self.epoch = 0
        self._own, self._partner = own, partner
        self._heard_at = self._connected_at = self._as_healthy_at = -math.inf
        self._partner_unable_at = self._isolated_at = -math.inf
        self._silence = silence
        self._is_contested = False
        self._last_move = 0
        # When the stage of a move runs out, or when one that failed is tried again.
        self._due: dict[str, float] = {}

    def at(self, *stages: Stage) -> tuple[str, ...]:
        return tuple(name for name, move in self.moves.items() if move.stage in stages)

    def let_go(self) -> None:
        self.held = ()
        self.moves.clear()

    def retry_now(self) -> None:
        self.failures.clear()

    def update(
        self,
        own: Own,
        partner: Partner | None,
        heard: Standing | None,
        now: float,
        progress: Mapping[int, Progress] | None = None,
        reach: int | None = None,
        is_split: bool = False,
    ) -> None:
        """`progress` is by the number of the move, and None where there is no worker.

        `reach` is what this node tells its partner in `Standing.reach`. `is_split` says that the
        partner shows signs of being master too, so that it may hold the addresses unheard.
        """
        if is_as_good_as_silent(partner, own):
            partner = heard = None
        theirs = heard.addresses if heard else ()
        is_heard = partner is not None and not partner.deaf
        wanted = self._wanted(own, partner, heard, now)
        contested = {name for name in theirs if not (is_heard and self._wins(name, reach, heard))}
        can_move = (
            progress is not None
            and _works(own)
            and (own.drain is Drain.FORCED or (is_heard and can_take(partner)))
        )
        if can_move and heard and heard.reach is not None and (reach or 0) > heard.reach:
            # The live circuits are here. Even a drained node waits for the partner to let go, so
            # that they can leave by a move.
            wanted += [name for name in self.held if name in theirs]
        taken = (*theirs, *(heard.releasing if heard else ()))
        held = []
        for name in (self._own, self._partner):
            is_going = name in self.held and name not in wanted
            if not can_move or name in theirs or not (is_going or name in self._under_way()):
                self.moves.pop(name, None)
                self.failures.pop(name, None)
                if name in wanted and name not in (contested if name in self.held else taken):
                    self.losses.pop(name, None)
                    held.append(name)
            elif self._advance(name, own, progress or {}, now):
                held.append(name)
        self.held = tuple(held)
        is_contested = is_split or any(name in theirs for name in self.held)
        self.epoch += self._is_contested and not is_contested
        self._is_contested = is_contested

    def _wins(self, name: str, reach: int | None, heard: Standing | None) -> bool:
        theirs = heard.reach if heard else None
        if reach is None or theirs is None or reach == theirs == 0:
            return name == self._own
        return reach > theirs or (reach == theirs and name == self._partner)

    def _under_way(self) -> tuple[str, ...]:
        """The addresses whose moves can no longer be called off."""
        return self.at(Stage.CROSSING, Stage.HANDED)

    def _advance(self, name: str, own: Own, progress: Mapping[int, Progress], now: float) -> bool:
        """True while the address stays."""
        is_cut_off = own.health <= Health.CUT_OFF
        is_urgent = is_cut_off or own.drain >= Drain.STOPPING
        if (move := self.moves.get(name)) is None:
            if is_urgent or name not in self.failures or now >= self._due[name]:
                self._last_move += 1
                move = Move(self._last_move, name, Stage.PREPARING, is_urgent, is_cut_off)
                self._enter(move, now)
            return True
        move = self.moves[name] = replace(move, is_urgent=is_urgent, is_cut_off=is_cut_off)
        done = progress.get(move.number)
        if done is None or done.stage is not move.stage:
            if now < self._due[name]:
                return move.stage is Stage.PREPARING
            text = f"the move was still {move.stage} after {STAGE_SECONDS[move.stage]:g} s"
            done = Progress(move.stage, text, failed=True)
        if move.stage is Stage.HANDED:
            del self.moves[name]
        elif move.stage is Stage.CROSSING:
            self.news.append(f"the service address of {name} has left this node: {done.text}")
            self.losses.update({name: done.text} if done.failed else {})
            self._enter(replace(move, stage=Stage.HANDED), now)
        elif done.failed and not is_urgent:
            del self.moves[name]
            self.failures[name], self._due[name] = done.text, now + RETRY_SECONDS
            return True
        else:
            self.failures.pop(name, None)
            self._enter(replace(move, stage=Stage.CROSSING), now)
        return False

    def _enter(self, move: Move, now: float) -> None:
        self.moves[move.home], self._due[move.home] = move, now + STAGE_SECONDS[move.stage]

    def _wanted(
        self, own: Own, partner: Partner | None, heard: Standing | None, now: float
    ) -> list[str]:
        if partner:
            self._heard_at = now
        if own.health > Health.ISOLATED:
            self._connected_at = now
        elif own.health is Health.ISOLATED:
            self._isolated_at = now
        if partner is None or partner.state is State.INITIAL or _is_less_healthy(partner, own):
            self._partner_unable_at = now
        if partner is None or partner.rank <= own.rank:
            self._as_healthy_at = now
        if not _works(own):
            return []
        # The circuits are here already. If the address should not be, they can go back with it.
        wanted = [name for name in (heard.handed if heard else ()) if name not in self.held]
        if self._is_able(own, partner, now):
            wanted += [self._own, *[self._partner] * self._stands_in(own, partner, now)]
        if partner is None and not own.may_take_over:
            return [name for name in wanted if name in self.held]
        return wanted

    def _is_able(self, own: Own, partner: Partner | None, now: float) -> bool:
        if own.drain is Drain.FORCED:
            return False
        if partner is None:
            if not self.held and self._is_listening(now):
                return False
            is_later = self._connected_at > self._heard_at + _SAME_EVENT_SECONDS
            return own.health > Health.ISOLATED or is_later or self._holds_on(own)
        if partner.rank <= own.rank or (own.health > Health.CUT_OFF and not can_take(partner)):
            return True
        is_patient = own.patient or (
            own.health is Health.DEGRADED and now < self._as_healthy_at + _SHARED_FAULT_SECONDS
        )
        return self._holds_on(own) or (is_patient and not own.drain and self._own in self.held)

    def _is_listening(self, now: float) -> bool:
        """This node was isolated after it last heard the partner, so silence proves nothing."""
        return max(self._heard_at, now - LISTEN_SECONDS) - self._silence < self._isolated_at

    def _holds_on(self, own: Own) -> bool:
        has_claim = self._own in self.held or own.health > Health.CUT_OFF
        return own.paused and not own.drain and has_claim

    def _stands_in(self, own: Own, partner: Partner | None, now: float) -> bool:
        if partner and partner.drain and partner.rank < own.rank:
            return True
        if self._partner in self.held:
            return now < self._partner_unable_at + RETURN_SECONDS
        if own.paused:
            return False
        if partner is None:
            return not self._is_listening(now)
        return _is_less_healthy(partner, own)


def _works(own: Own) -> bool:
    return not own.leaving and own.state is not State.INITIAL and own.health > Health.DOWN


def can_take(partner: Partner | None) -> bool:
    return (
        partner is not None
        and not partner.deaf
        and partner.state is not State.INITIAL
        and partner.health > Health.DOWN
    )


def _is_less_healthy(partner: Partner, own: Own) -> bool:
    """A partner that is only starting up is given time to become healthy."""
    return partner.health < own.rank and partner.state is not State.INITIAL
