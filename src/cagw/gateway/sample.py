"""Counts traffic by subscription and by channel, only while somebody watches."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from cagw.ca import wire

if TYPE_CHECKING:
    from cagw.gateway.channel import Channel
    from cagw.gateway.subscription import Feed


class Sample:
    def __init__(self) -> None:
        self.events = defaultdict["Feed", int](int)
        self.bytes = defaultdict["Feed", int](int)
        self.requests = defaultdict["Channel", int](int)

    def count_event(self, feed: Feed, size: int) -> None:
        self.events[feed] += 1
        self.bytes[feed] += size

    def count_events(self, data: bytes, start: int, end: int, feeds: dict[int, Feed]) -> None:
        """It reads a relayed run again, so that the relay itself has nothing to count."""
        while start < end:
            _, size, number = wire.peek(data, start)
            start += 16 + size
            if feed := feeds.get(number):
                self.count_event(feed, size)
