"""Tells a node whether its partner may have had an address since it had it. No I/O.

If so, the partner may have gone on with the circuits on it, and this node must not.
"""

from collections.abc import Collection

from cagw.rmt.heartbeat import Standing

# When the partner's `rmtd` started, and when it last gained an address, by its own clock.
_Mark = tuple[float, float | None]


class Tenures:
    def __init__(self, now: float) -> None:
        self.started = now
        self.gained: dict[str, float] = {}
        # For each address, a value that stays the same for as long as nobody else can have had it.
        self.current: dict[str, float] = {}
        self._held: Collection[str] = ()
        self._heard: tuple[float, dict[str, float]] | None = None
        self._when_held: dict[str, _Mark | None] = {}

    def update(self, held: Collection[str], heard: Standing | None, now: float) -> None:
        before = {name: self._mark(name) for name in held}
        if heard:
            self._heard = heard.started, heard.gained
        for name in held:
            mark = self._mark(name)
            if name not in self._held:
                self.gained[name] = now
                if heard is None or mark != self._when_held.get(name):
                    self.current[name] = now
            elif mark != before[name] and mark and mark[1] is not None:
                self.current[name] = now
            self._when_held[name] = mark
        self._held = held

    def _mark(self, name: str) -> _Mark | None:
        return self._heard and (self._heard[0], self._heard[1].get(name))
