"""Timeouts that all have one length, so the oldest is always the first to fall due."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from time import monotonic

from cagw.gateway.loop.pump import Chore


class Deadlines:
    """`_pending` is in the order of its times, so a sweep looks only at what is due."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._pending = OrderedDict[Hashable, tuple[float, Callable[[], None]]]()

    def set(self, key: Hashable, on_due: Callable[[], None]) -> None:
        """A key that has a deadline keeps it."""
        self._pending.setdefault(key, (monotonic() + self._seconds, on_due))

    def cancel(self, key: Hashable) -> bool:
        return self._pending.pop(key, None) is not None

    def sweep(self, now: float) -> Chore:
        while self._pending and next(iter(self._pending.values()))[0] <= now:
            _, (_, on_due) = self._pending.popitem(last=False)
            on_due()
            yield
