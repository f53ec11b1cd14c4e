"""Tells a node whether its partner may have had an address since it had it. No I/O.

If so, the partner may have gone on with the circuits on it, and this node must not.
A partner that took the address while it was cut off has gone on with none. It says so, and its word
is final once it has let go.
"""

import math
from collections.abc import Collection, Iterable

from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.heartbeat import Standing

# When the partner's `rmtd` started, and when it last gained an address, by its own clock.
_Mark = tuple[float, float | None]
# By then a takeover has heard from some client, if it can reach any.
_TAKEOVER_SECONDS = 1.0


class Absence:
    """What the worker achieved during the partner's last absence, which the partner is told.

    The counts start again when an absence begins. The two nodes compare them when they meet again,
    to settle which of them has the live circuits.
    """

    def __init__(self) -> None:
        # How many clients it heard from, or None if that is not known. It stands still once the
        # partner is heard, so that the two nodes compare the same numbers. A takeover that has just
        # begun counts as one: it is about to shut the partner out of its circuits.
        self.reach: int | None = None
        # This can still become true, by a takeover that is under way when the partner returns.
        self.went_on = True
        self._is_over = True
        self._heard: int | None = None
        self._resumed = 0
        self._began_at = -math.inf

    def update(
        self, is_absent: bool, counts: CircuitCounts | None, gained: Iterable[float], now: float
    ) -> None:
        """`gained` has the times at which this node last gained each address."""
        if is_absent and self._is_over:
            self._heard, self.went_on, self._began_at = 0, False, now
            self._resumed = counts.resumed if counts else 0
        self._is_over = not is_absent
        if is_absent:
            if self._heard is None or counts is None or counts.heard is None:
                self.reach = self._heard = None
            else:
                self._heard = counts.heard
                lately = max(self._began_at, now - _TAKEOVER_SECONDS)
                self.reach = self._heard + any(each >= lately for each in gained)
        self.went_on |= self._heard != 0 or counts is None or counts.resumed != self._resumed


class AddressHistory:
    """Keeps the *tenure* of each address: the time for which this node has had it to itself.

    A circuit may go on only within the tenure in which it began or arrived. A tenure is known by
    the time at which it began, which is its value in `current`.
    """

    def __init__(self, now: float) -> None:
        self.started = now
        self.gained: dict[str, float] = {}
        # For each address, a value that stays the same for as long as nobody else can have had it.
        self.current: dict[str, float] = {}
        # The addresses that the partner has had meanwhile, until it is known what it did with them.
        self.undecided: set[str] = set()
        self._held: Collection[str] = ()
        self._heard: tuple[float, dict[str, float]] | None = None
        self._when_held: dict[str, _Mark | None] = {}

    def update(self, held: Collection[str], heard: Standing | None, now: float) -> None:
        before = {name: self._mark(name) for name in held}
        if heard:
            self._heard = heard.started, heard.gained
        self.undecided.intersection_update(held)
        for name in held:
            mark = self._mark(name)
            if name not in self._held:
                self.gained[name] = now
                if heard is None or mark != self._when_held.get(name):
                    self.current[name] = now
            elif mark != before[name] and mark and mark[1] is not None:
                self.undecided.add(name)
            if name in self.undecided:
                self._decide(name, heard, now)
            self._when_held[name] = mark
        self._held = held

    def _decide(self, name: str, heard: Standing | None, now: float) -> None:
        if heard is None or heard.went_on:
            self.current[name] = now
        elif name in (*heard.addresses, *heard.releasing):
            return
        self.undecided.remove(name)

    def _mark(self, name: str) -> _Mark | None:
        return self._heard and (self._heard[0], self._heard[1].get(name))
