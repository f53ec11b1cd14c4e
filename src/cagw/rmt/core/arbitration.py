"""With an arbiter, the role and each address are never in use on both nodes at once. No I/O.

The arbiter grants one lease, to one node at a time. Three rules follow from that:

1. A node may act only while its partner has acknowledged a recent heartbeat, or while it holds the
   lease. Otherwise it is *barred*. Its orders run out at that moment, even if `rmtd` is frozen.
2. A node takes from a partner that it cannot hear only while it holds the lease, and only once the
   partner must be barred, has been fenced, or has said that it has nothing.
3. Otherwise a node acts on a new claim only when the partner has acknowledged it, and does not make
   the same claim. So two nodes that decide at the same moment on old news do no harm.

A whole pair lives by the acknowledgements alone, and so does not need the arbiter. The rules
compare no clocks, and rely only on their running at nearly the same rate.
"""

import math
from collections.abc import Set
from enum import Enum, auto

from cagw.rmt.core.exchange import Timing

# How much of the lease's life this node counts on, and how often it renews it in that life.
_TRUSTED, _RENEWALS = 0.9, 5


class Request(Enum):
    CLAIM = auto()
    RELEASE = auto()


class Arbitration:
    """The caller carries out one `request` at a time, and reports how each has ended."""

    def __init__(self, timing: Timing, timeout: float, ttl: float, now: float) -> None:
        self.is_barred = True
        # The last moment at which this node may act.
        self.until = -math.inf
        # What the arbiter last said: who holds the lease, or why it could not be asked.
        self.holder = self.failure = ""
        self._timing, self._timeout, self._ttl = timing, timeout, ttl
        self._started = now
        self._wants = self._may_be_holder = False
        self._wanted_at = self._held_until = self._claim_at = -math.inf
        # When each claim was first sent. Of those, the ones that the partner has left to this node,
        # and the ones that rest on the lease alone.
        self._claimed_at: dict[str, float] = {}
        self._conceded: set[str] = set()
        self._seized: set[str] = set()

    @property
    def grace(self) -> float:
        """For how long after it sent an acknowledged heartbeat a node may act."""
        return self._timing.silence + self._timeout

    @property
    def awaits_partner(self) -> bool:
        return self.is_barred or len(self._claimed_at) > len(self._conceded)

    @property
    def is_in_use(self) -> bool:
        return self._wants or self._may_be_holder

    def holds(self, now: float) -> bool:
        return self._wants and now < self._held_until

    def partner_barred_at(self, heard_at: float) -> float:
        """Unless it holds the lease. An earlier `rmtd` here may have acknowledged it too."""
        return max(heard_at, self._started) + self.grace + self._timing.heartbeat

    def update(self, acknowledged: float, handicap: float | None, now: float) -> None:
        """`handicap` is the share of the timeout for which this node lets its partner ask first.

        It is None if this node has no use for the lease, and minus infinity if it needs it now.
        """
        self._wants = handicap is not None and (
            now >= acknowledged + self._timing.lease + handicap * self._timeout
            or bool(self._seized)
        )
        if self._wants:
            self._wanted_at = now
        # A lapse counts even if it has been mended since, because the partner may have used it.
        has_lapsed = now >= self.until and not self.is_barred
        self.until = max(acknowledged + self.grace, self._held_until if self._wants else -math.inf)
        self.is_barred = (
            has_lapsed or now >= self.until or bool(self._seized and not self.holds(now))
        )

    def confirm(
        self,
        claims: Set[str],
        rivals: Set[str] | None,
        may_seize: bool,
        acknowledged: float,
        sent: float,
    ) -> Set[str]:
        """The claims to act on. They are about to be `sent`, and `rivals` are the partner's."""
        self._claimed_at = {claim: self._claimed_at.get(claim, sent) for claim in claims}
        self._conceded &= claims
        if rivals is not None:
            self._conceded |= {it for it in claims - rivals if acknowledged >= self._claimed_at[it]}
        self._seized = set(claims if may_seize else self._seized & claims) - self._conceded
        if self._seized:
            self.until = min(self.until, self._held_until)
        return self._conceded | self._seized

    def request(self, now: float) -> Request | None:
        if self._wants:
            if now < self._claim_at:
                return None
            self._may_be_holder = True
            return Request.CLAIM
        # The last order that rested on the lease must have run out.
        if not self._may_be_holder or now < self._wanted_at + self._timing.silence:
            return None
        self._may_be_holder, self._held_until, self._claim_at = False, -math.inf, -math.inf
        return Request.RELEASE

    def note_claim(self, is_granted: bool | None, asked_at: float) -> None:
        """`is_granted` is None if no answer came, which leaves an earlier grant as it was."""
        if is_granted:
            self._held_until = asked_at + _TRUSTED * self._ttl
            self._claim_at = asked_at + self._ttl / _RENEWALS
            return
        if is_granted is not None:
            self._held_until = -math.inf
        self._claim_at = asked_at + min(self._timeout, self._ttl / _RENEWALS) / 2
