"""Makes a pair slower to move the role the more often it has just moved."""

import math

FIRST_HOLD = 5.0
LONGEST_HOLD = 300.0
_QUIET_SECONDS = 60.0


class Damping:
    """The hold doubles with each move of the role, up to `LONGEST_HOLD`.

    It ends when the role has stayed put for a minute plus twice the hold.
    """

    def __init__(self) -> None:
        self._hold = 0.0
        self._until = -math.inf

    def hold(self, now: float) -> float:
        """For how long the partner must be healthier before a master that can serve gives way."""
        return self._hold if now < self._until else 0.0

    def note_move(self, now: float) -> None:
        self._hold = min(max(2 * self.hold(now), FIRST_HOLD), LONGEST_HOLD)
        self._until = now + 2 * self._hold + _QUIET_SECONDS

    def reset(self) -> None:
        self._until = -math.inf
