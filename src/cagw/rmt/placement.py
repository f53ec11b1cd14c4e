"""Which service addresses a node holds. Each is known by the name of its home node. No I/O.

Theory of operation:

- A node gives its address up when it cannot serve, or is cut off while its partner is not.
- Its partner takes that address once it has been given up, or when the node falls silent, and
  gives it back when the node has been able to serve for a while.
- When both claim an address, its home node keeps it, unless the partner could not be told so.
"""

import math

from cagw.rmt.heartbeat import Standing
from cagw.rmt.machine import SERVING, Health, Own, Partner, State

RETURN_SECONDS = 5.0
# A node that loses both networks this soon after it lost its partner is the one that was cut off.
_SAME_EVENT_SECONDS = 5.0


class Placement:
    def __init__(self, own: str, partner: str) -> None:
        self.held: tuple[str, ...] = ()
        # It rises when the neighbours may have learned the partner's hardware address instead.
        self.epoch = 0
        self._own, self._partner = own, partner
        self._heard_at = self._connected_at = -math.inf
        self._partner_unable_at = -math.inf
        self._is_contested = False

    def update(self, own: Own, partner: Partner | None, heard: Standing | None, now: float) -> None:
        if partner and partner.deaf and partner.health <= Health.CUT_OFF < own.health:
            partner = heard = None  # as in the state machine
        theirs = heard.addresses if heard else ()
        if partner:
            self._heard_at = now
        if own.health > Health.ISOLATED:
            self._connected_at = now
        if partner is None or partner.state is State.INITIAL or _is_behind(partner, own):
            self._partner_unable_at = now
        wanted = []
        if self._is_able(own, partner):
            wanted = [self._own, *[self._partner] * self._stands_in(own, partner, now)]
        taken = (*theirs, *(heard.releasing if heard else ()))
        is_heard = partner is not None and not partner.deaf
        self.held = tuple(
            name
            for name in wanted
            if (
                name not in theirs or (name == self._own and is_heard)
                if name in self.held
                else name not in taken
            )
        )
        is_contested = any(name in theirs for name in self.held)
        self.epoch += self._is_contested and not is_contested
        self._is_contested = is_contested

    def _is_able(self, own: Own, partner: Partner | None) -> bool:
        if own.leaving or own.state is State.INITIAL or own.health is Health.DOWN:
            return False
        if own.health > Health.CUT_OFF or (own.paused and self._own in self.held):
            return True
        if partner is None:
            is_later = self._connected_at > self._heard_at + _SAME_EVENT_SECONDS
            return own.health > Health.ISOLATED or is_later
        return partner.health <= own.health or (own.patient and self._own in self.held)

    def _stands_in(self, own: Own, partner: Partner | None, now: float) -> bool:
        if self._partner in self.held:
            return now < self._partner_unable_at + RETURN_SECONDS
        if own.paused:
            return False
        return own.state in SERVING if partner is None else _is_behind(partner, own)


def _is_behind(partner: Partner, own: Own) -> bool:
    """One that is only starting up is given its time."""
    is_failing = partner.health <= Health.CUT_OFF and partner.state is not State.INITIAL
    return is_failing and partner.health < own.health
