"""When to run the fence command, which switches a silent partner off. No I/O."""

import math

from cagw.rmt.core.machine import Health
from cagw.rmt.core.placement import LISTEN_SECONDS

RETRY_SECONDS = 5.0


class Fencing:
    """An outcome counts only within the absence of the partner in which the command began."""

    def __init__(self, is_required: bool, delay: float) -> None:
        self.has_succeeded = False
        # Why the last attempt failed.
        self.failure = ""
        self._is_required, self._delay = is_required, delay
        self._is_due = self._counts = False
        self._absent_since = math.inf
        self._retry_at = self._cut_off_at = -math.inf

    @property
    def is_satisfied(self) -> bool:
        return self.has_succeeded or (bool(self.failure) and not self._is_required)

    def update(
        self, is_absent: bool, is_needed: bool, is_favoured: bool, health: Health, now: float
    ) -> None:
        """In a split brain each node would fence the other, so only one is favoured to go first."""
        if not is_absent:
            self.has_succeeded = self._counts = False
            self.failure, self._absent_since = "", math.inf
            self._retry_at = self._cut_off_at = -math.inf
        elif Health.DOWN < health <= Health.CUT_OFF:
            # This node may be the one that is out of reach, and for a while after its link is back.
            self._cut_off_at = now
        if is_absent:
            self._absent_since = min(self._absent_since, now)
        self._is_due = (
            is_needed
            and not self.is_satisfied
            and health > Health.CUT_OFF
            and now >= max(self._retry_at, self._cut_off_at + LISTEN_SECONDS)
            and now >= self._absent_since + (0 if is_favoured else self._delay)
        )

    def begin(self) -> bool:
        """True if the caller is to run the command now, and then call `end`."""
        is_due, self._is_due = self._is_due, False
        self._counts |= is_due
        return is_due

    def end(self, failure: str, now: float) -> None:
        if self._counts:
            self.has_succeeded, self.failure = not failure, failure
            self._retry_at = now + RETRY_SECONDS
        self._is_due = self._counts = False
