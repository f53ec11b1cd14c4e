"""Counts the clients that this node has heard from since it lost its partner.

Both nodes may have the addresses meanwhile. The count shows which of them has the clients.
"""

import math
from collections.abc import Iterable

from cagw.gateway.downstream.client import ClientCircuit
from cagw.system.socket_queues import delivery

# Longer than TCP takes to make up for a lost packet or two.
_UNANSWERED_SECONDS = 1.0


class HeardClients:
    """Each circuit that was open when the partner was lost counts at most once.

    Such a circuit may be heard in the moment before the partner takes it over. It therefore ceases
    to count when its client no longer answers, until that client is heard again.
    """

    def __init__(self, silence: float) -> None:
        self.count = 0
        self._silence = silence
        # When the partner was lost, or infinity while it is not.
        self._since = -math.inf
        # The circuits that were open then and do not count, each with the time after which a word
        # from its client makes it count.
        self._unheard: dict[ClientCircuit, float] = {}
        # Those that count, each with the last time at which its client owed no answer.
        self._heard: dict[ClientCircuit, float] = {}
        self._look_at = 0.0

    def start(self, circuits: Iterable[ClientCircuit], now: float) -> None:
        """A node that has been cut off has heard no client for a sixth of a silence at least."""
        self.count, self._since = 0, now - self._silence / 12
        self._unheard, self._heard = dict.fromkeys(circuits, self._since), {}
        self._look_at = 0.0
        self.tick(now)

    def stop(self) -> None:
        self.count, self._since, self._unheard, self._heard = 0, math.inf, {}, {}

    def has_heard(self, client: ClientCircuit) -> bool:
        return self._since < math.inf and client not in self._unheard

    def on_client(self, client: ClientCircuit, is_open: bool) -> None:
        """A circuit that opens has been accepted or resumed, so its client has just spoken."""
        self._unheard.pop(client, None)
        self._heard.pop(client, None)
        self.count += is_open and self._since < math.inf

    def tick(self, now: float) -> None:
        if now < self._look_at:
            return
        self._look_at = now + self._silence
        for client, settled_at in list(self._heard.items()):
            state = delivery(client.sock)
            if not state.awaits_answer:
                self._heard[client] = now
            elif state.is_unanswered(now - settled_at, _UNANSWERED_SECONDS + self._silence):
                del self._heard[client]
                self._unheard[client] = now - _UNANSWERED_SECONDS
                self.count -= 1
        for client, after in list(self._unheard.items()):
            if now - delivery(client.sock).silence > after:
                del self._unheard[client]
                self._heard[client] = now
                self.count += 1
