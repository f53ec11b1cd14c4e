"""A role that lapses unless `rmtd` renews it."""

import math
from dataclasses import dataclass, field
from time import monotonic

from cagw.rmt.core.move import Move


@dataclass(slots=True)
class Lease:
    """The latest order from `rmtd`. Only the `Follower` writes it.

    The fields say what was ordered, and the properties say what still holds. `until` is on the
    host's monotonic clock, so an order that lay in a queue grants nothing.
    """

    serve: bool = False
    name_partner: bool = False
    until: float = -math.inf
    # Service addresses, by their home nodes.
    addresses: tuple[str, ...] = ()
    partner_addresses: tuple[str, ...] = ()
    epoch: int = 0
    moves: tuple[Move, ...] = ()
    stop_allowed: bool = False
    reach_partner: bool = False
    tenures: dict[str, float] = field(default_factory=dict)
    covered: bool = False
    ioc_address: str = ""
    partner_ioc_address: str = ""

    @property
    def held(self) -> tuple[str, ...]:
        return self.addresses if monotonic() < self.until else ()

    @property
    def may_stop(self) -> bool:
        return self.stop_allowed or monotonic() >= self.until

    @property
    def partner_reachable(self) -> bool:
        return self.reach_partner and monotonic() < self.until

    @property
    def active(self) -> bool:
        return self.serve and monotonic() < self.until

    @property
    def partner_fit(self) -> bool:
        return self.name_partner and monotonic() < self.until
