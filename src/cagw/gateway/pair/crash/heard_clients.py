"""Counts the clients that this node has heard from since it lost its partner.

Both nodes may have the addresses meanwhile. The count shows which of them has the clients.
"""

import math
from collections.abc import Iterable

from cagw.gateway.downstream.client import ClientCircuit
from cagw.system.socket_queues import delivery


class HeardClients:
    """Each circuit that was open when the partner was lost counts at most once."""

    def __init__(self, silence: float) -> None:
        self.count = 0
        self._silence = silence
        # When the partner was lost, or infinity while it is not.
        self._since = -math.inf
        self._unheard: set[ClientCircuit] = set()
        self._look_at = 0.0

    def start(self, circuits: Iterable[ClientCircuit], now: float) -> None:
        """A node that has been cut off has heard no client for nearly a silence already."""
        self.count, self._since, self._unheard = 0, now - self._silence / 2, set(circuits)
        self._look_at = 0.0
        self.tick(now)

    def stop(self) -> None:
        self.count, self._since, self._unheard = 0, math.inf, set()

    def has_heard(self, client: ClientCircuit) -> bool:
        return self._since < math.inf and client not in self._unheard

    def on_client(self, client: ClientCircuit, is_open: bool) -> None:
        """A circuit that opens has been accepted or resumed, so its client has just spoken."""
        self._unheard.discard(client)
        self.count += is_open and self._since < math.inf

    def tick(self, now: float) -> None:
        if now < self._look_at:
            return
        self._look_at = now + self._silence
        heard = [it for it in self._unheard if now - delivery(it.sock).silence > self._since]
        self._unheard.difference_update(heard)
        self.count += len(heard)
