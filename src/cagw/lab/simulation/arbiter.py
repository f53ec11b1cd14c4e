"""A stand-in for etcd, on the simulation's clock."""

import math
from dataclasses import dataclass, field

from cagw.rmt.core.arbitration import Request


@dataclass(slots=True)
class Arbiter:
    """One lease, and the way to it from each node."""

    timeout: float = 0.5
    ttl: float = 5.0
    # The longest that a request or its answer takes.
    delay: float = 0.01
    # The nodes whose requests are lost, and those whose answers are.
    unreachable: set[str] = field(default_factory=set)
    mute: set[str] = field(default_factory=set)
    _holder: str = ""
    _expires_at: float = -math.inf

    def holder(self, now: float) -> str:
        return self._holder if now < self._expires_at else ""

    def serve(self, node: str, request: Request, now: float) -> bool | None:
        """Whether that node now holds the lease, or None if it gets no answer."""
        if node in self.unreachable:
            return None
        if self.holder(now) in ("", node):
            self._holder = node
            self._expires_at = now + self.ttl if request is Request.CLAIM else now
        return None if node in self.mute else self.holder(now) == node
