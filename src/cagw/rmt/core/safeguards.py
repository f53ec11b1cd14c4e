"""Joins the arbiter and the fence, which are both optional, and applies them to a node. No I/O."""

import math
from collections.abc import Collection, Set

from cagw.rmt.core.arbitration import Arbitration
from cagw.rmt.core.fencing import Fencing
from cagw.rmt.core.heartbeat import Standing
from cagw.rmt.core.machine import SERVING, Drain, Health, Own, State, is_as_good_as_silent
from cagw.rmt.core.partner_watch import PartnerWatch

# A claim is to an address, by the name of its home node, or to the role. No node has this name.
ROLE = "the role"


def claims_of(standing: Standing) -> set[str]:
    """All that a node claims, or may still be using."""
    has_role = standing.state in SERVING or standing.running
    return {*standing.addresses, *standing.releasing, *[ROLE] * has_role}


class Safeguards:
    """Call `update` before a step's decisions, and `confirm` after them."""

    def __init__(
        self, arbitration: Arbitration | None = None, fencing: Fencing | None = None
    ) -> None:
        self.arbitration = arbitration
        self.fencing = fencing
        self.are_any = bool(arbitration or fencing)
        # Whether this node may take the role or an address from a partner that it cannot hear.
        self.may_take_over = not self.are_any

    @property
    def is_barred(self) -> bool:
        return self.arbitration is not None and self.arbitration.is_barred

    def update(
        self, own: Own, held: Collection[str] | None, watch: PartnerWatch, now: float
    ) -> None:
        """`held` is None in a pair without service addresses."""
        arbitration, fencing = self.arbitration, self.fencing
        heard, partner = watch.standing(now), watch.partner(now)
        # With a safeguard, only wills make a node presume its partner lost.
        has_wills = watch.is_presumed_lost(now)
        has_let_go = has_wills or (heard is not None and not claims_of(heard))
        is_able = not (
            own.leaving
            or own.health is Health.DOWN
            or own.drain is Drain.FORCED
            or (own.starting and own.state is State.INITIAL)
        )
        is_master, has_lease, has_waited = own.state in SERVING, True, True
        if arbitration:
            has_use = is_able and (is_master or held is not None or not own.paused)
            handicap = -math.inf if has_wills else _handicap(own)
            arbitration.update(watch.acknowledged, handicap if has_use else None, now)
            has_lease = arbitration.holds(now) and not arbitration.is_barred
            has_waited = now >= arbitration.partner_barred_at(watch.heard_at)
        # A paused pair takes nothing that is the partner's, and so fences nobody.
        is_fence_content = fencing is None or own.paused
        if fencing:
            has_all = is_master and (held is None or len(held) == 2)
            fencing.update(
                is_absent=partner is None or is_as_good_as_silent(partner, own),
                is_needed=is_able and has_lease and not (has_all or has_let_go or own.paused),
                is_favoured=is_master or arbitration is not None,
                health=own.health,
                now=now,
            )
            has_waited |= fencing.has_succeeded
            is_fence_content |= fencing.is_satisfied
        self.may_take_over = has_lease and (has_let_go or (has_waited and is_fence_content))

    def confirm(self, standing: Standing, watch: PartnerWatch, now: float) -> Set[str]:
        """Those claims of this standing on which the node may act."""
        claims = {*standing.addresses, *[ROLE] * (standing.state in SERVING)}
        if self.arbitration is None:
            return claims
        heard = watch.standing(now)
        rivals = claims_of(heard) if heard else None
        return self.arbitration.confirm(
            claims, rivals, self.may_take_over, watch.acknowledged, watch.next_sent(now)
        )


def _handicap(own: Own) -> float:
    """When both nodes ask for the lease, the fitter should get it, and of equals the master."""
    if own.health <= Health.CUT_OFF or own.drain:
        return 0.5
    return 0.0 if own.state is State.MASTER else 0.25
