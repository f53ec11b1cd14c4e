"""Counts traffic by subscription and by channel, only while somebody watches."""

from collections import defaultdict
from typing import Generic, TypeVar

from cagw.ca import wire

FeedT = TypeVar("FeedT")
ChannelT = TypeVar("ChannelT")


class Sample(Generic[FeedT, ChannelT]):
    """The relay counts into it only while it is in `Meters.samples`."""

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
            _, size, number = wire.peek(data, start)
            start += 16 + size
            if feed := feeds.get(number):
                self.count_event(feed, size)
