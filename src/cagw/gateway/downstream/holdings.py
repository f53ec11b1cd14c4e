"""Counts a client's channels and subscriptions, and says when it wants more than it may have."""

from cagw.gateway.setup.limits import Limits
from cagw.gateway.upstream.pv import Pv
from cagw.system.logs import quoted


class Holdings:
    """An obstacle is the limit that one more would break, or empty."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._subscriptions = 0
        self._uses: dict[Pv, int] = {}

    def count_channel(self, pv: Pv, change: int) -> None:
        if uses := self._uses.get(pv, 0) + change:
            self._uses[pv] = uses
        else:
            del self._uses[pv]

    def count_subscription(self, pv: Pv, change: int) -> None:
        self._subscriptions += change
        self._uses[pv] += change

    def obstacle_to_channel(self, channels: int) -> str:
        most = self._limits.max_channels
        return f"{most} channels (-max_channels)" if channels >= most else ""

    def obstacle_to_subscription(self, pv: Pv) -> str:
        if self._subscriptions >= (most := self._limits.max_subscriptions):
            return f"{most} subscriptions (-max_subscriptions)"
        return self.obstacle_to_use(pv)

    def obstacle_to_use(self, pv: Pv) -> str:
        if self._uses.get(pv, 0) >= (most := self._limits.max_duplicates):
            return f"{most} channels and subscriptions to {quoted(pv.name)} (-max_duplicates)"
        return ""
