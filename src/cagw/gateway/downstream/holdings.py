"""Counts a client's channels and subscriptions, and says when it wants more than it may have."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

from cagw.system.logs import quoted

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel
    from cagw.gateway.setup.limits import Limits
    from cagw.gateway.upstream.pv import Pv


class Holdings:
    """An obstacle is the limit that one more would break, or empty.

    A use of a PV is a channel or a subscription. The uses are counted by PV only once the client
    has so many in all that one PV could be over its limit.
    """

    def __init__(self, limits: Limits, channels: Mapping[int, Channel]) -> None:
        self._limits = limits
        self._channels = channels
        self._subscriptions = 0
        self._uses: Counter[Pv] | None = None

    def count(self, pv: Pv, channels: int, subscriptions: int) -> None:
        """Call it after each change."""
        self._subscriptions += subscriptions
        if self._uses is not None:
            self._uses[pv] += channels + subscriptions
            if not self._uses[pv]:
                del self._uses[pv]

    def obstacle_to_channel(self, channels: int) -> str:
        most = self._limits.max_channels
        return f"{most} channels (-max_channels)" if channels >= most else ""

    def obstacle_to_subscription(self, pv: Pv) -> str:
        if self._subscriptions >= (most := self._limits.max_subscriptions):
            return f"{most} subscriptions (-max_subscriptions)"
        return self.obstacle_to_use(pv)

    def obstacle_to_use(self, pv: Pv) -> str:
        if len(self._channels) + self._subscriptions < (most := self._limits.max_duplicates):
            return ""
        if self._uses is None:
            self._uses = Counter()
            for channel in self._channels.values():
                self._uses[channel.pv] += 1 + len(channel.taps)
        if self._uses[pv] >= most:
            return f"{most} channels and subscriptions to {quoted(pv.name)} (-max_duplicates)"
        return ""
