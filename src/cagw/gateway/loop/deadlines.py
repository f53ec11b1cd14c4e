"""Clocks that are cheap: many timeouts of one length, and periods that share their moments."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from time import monotonic

import trio

from cagw.gateway.loop.pump import Chore


async def next_beat(period: float) -> None:
    """Tasks whose periods divide one another wake the process once between them."""
    await trio.sleep_until((trio.current_time() // period + 1) * period)


class Deadlines:
    """Timeouts of one length. The oldest falls due first, so a sweep looks only at what is due."""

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
