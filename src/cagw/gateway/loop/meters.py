"""What the gateway counts as it works, and the rates that follow."""

import logging
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from cagw.ca import wire
from cagw.gateway.setup.limits import Overload

log = logging.getLogger(__name__)

RATE_SECONDS = 2.0
FeedT = TypeVar("FeedT")
ChannelT = TypeVar("ChannelT")


class Sample(Generic[FeedT, ChannelT]):
    """Traffic by subscription and by channel, for `rmtctl top`.

    The relay counts into a sample only while it is in `Meters.samples`.
    """

    def __init__(self) -> None:
        self.events = defaultdict[FeedT, int](int)
        self.bytes = defaultdict[FeedT, int](int)
        self.requests = defaultdict[ChannelT, int](int)

    def count_event(self, feed: FeedT, size: int) -> None:
        self.events[feed] += 1
        self.bytes[feed] += size

    def count_events(self, data: bytes, start: int, end: int, feeds: dict[int, FeedT]) -> None:
        """It reads a relayed run again, so that the relay itself has nothing to count."""
        while start < end:
            command, size, number = wire.peek(data, start)
            start += 16 + size
            if command == wire.Command.EVENT_ADD and (feed := feeds.get(number)):
                self.count_event(feed, size)


@dataclass
class Meters:
    ioc_events: int = 0
    other_ioc_messages: int = 0
    posts: int = 0
    # Posts that a newer one replaced before their client took them.
    superseded: int = 0
    searches: int = 0
    passes: int = 0
    overloads: Counter[Overload] = field(default_factory=Counter)
    samples: list[Sample[Any, Any]] = field(default_factory=list)

    def overload(self, kind: Overload, text: str, *arguments: object) -> None:
        """Count it, and log it as a line of the caller's kind."""
        self.overloads[kind] += 1
        log.warning(text, *arguments, stacklevel=2)


class Rates:
    """Rates over the last whole interval of at least `RATE_SECONDS`. They are 0 until then."""

    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._since, self._counts = time.monotonic(), self._read()
        self.per_second = dict.fromkeys(self._counts, 0.0)

    def update(self, now: float) -> None:
        if now - self._since >= RATE_SECONDS:
            counts, seconds = self._read(), now - self._since
            self.per_second = {key: (counts[key] - self._counts[key]) / seconds for key in counts}
            self._since, self._counts = now, counts

    def _read(self) -> dict[str, float]:
        counts = {key: it for key, it in vars(self._meters).items() if isinstance(it, int)}
        return {**counts, "cpu": time.process_time()}
