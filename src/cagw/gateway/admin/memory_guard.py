"""Closes the clients that hoard when memory runs short, before the system ends the gateway.

It goes by what the process has, because clients share their arrays and so their sum says little.
"""

from collections.abc import Collection
from itertools import chain
from time import monotonic

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.loop.pump import Pump
from cagw.gateway.setup.limits import MB, Overload
from cagw.system.resources import Memory

# About how often the pump calls `check`.
_SECONDS = 0.02
_SHARE_OF_ALLOWED = 0.75
_SHARE_WATCHED = 0.9
_BYTES_PER_CHANNEL = 700


class MemoryGuard:
    """Closes a client only while memory is over the limit and still growing.

    A client that holds less than 1 MB is never closed to free memory.
    """

    def __init__(self, pump: Pump, *groups: Collection[ClientCircuit]) -> None:
        self._pump = pump
        self._groups = groups
        self._memory = Memory()
        self._checked_at = monotonic()
        # Memory that is freed may stay with the process, so only growth costs a client.
        self._highest = 0
        self._channels: dict[ClientCircuit, int] = {}
        self._holding_since: dict[ClientCircuit, float] = {}

    def check(self) -> None:
        now, pump = monotonic(), self._pump
        self._checked_at = now
        used, allowed = self._memory.used_and_allowed()
        most = min(pump.limits.max_memory_mb * MB, round(allowed * _SHARE_OF_ALLOWED))
        pump.is_short_of_memory = used > most
        watched = chain(*self._groups) if used > most * _SHARE_WATCHED else ()
        since = self._holding_since
        self._holding_since = {it: since.get(it, now) for it in watched if it.buffered >= MB}
        if used <= most:
            self._highest, self._channels = 0, {}
        elif used > self._highest + MB:
            self._highest = used
            self._shed(used - most, most)

    def _shed(self, excess: int, most: int) -> None:
        """Who has held most for longest goes first, not one whose array is on its way.

        Channels count only against a client that is still adding to them.
        """
        before, now = self._channels, self._checked_at
        self._channels = {it: len(it.channels) + len(it.opening) for it in chain(*self._groups)}
        sizes = {
            client: client.buffered
            + _BYTES_PER_CHANNEL * count * (count > before.get(client, count))
            for client, count in self._channels.items()
        }
        blame = {
            client: size * (now - self._holding_since.get(client, now) + _SECONDS)
            for client, size in sizes.items()
            if size >= MB
        }
        for client in sorted(blame, key=blame.__getitem__, reverse=True):
            if excess <= 0:
                break
            excess -= sizes[client]
            text = "%s holds %d MB, and memory is over %d MB (-max_memory_mb); closing its circuit"
            figures = sizes[client] // MB, most // MB
            self._pump.meters.overload(Overload.greedyClients, text, client, *figures)
            client.reset("the gateway is short of memory")
            del self._channels[client]
