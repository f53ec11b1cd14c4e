"""Keeps this node connected to the PVs that its partner's clients use, for a quick resumption."""

from typing import NoReturn

import trio

from cagw.gateway.pair.circuits.resumption import Resumer
from cagw.gateway.pair.crash.journal import Journal

_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_NAMES_PER_TURN, _TURN_SECONDS = 500, 0.01


class Prefetch:
    """Connects only to the PVs that this node's own policy would let each client have."""

    def __init__(self, resumer: Resumer, journal: Journal) -> None:
        self._resumer = resumer
        self._journal = journal
        self._news = trio.Event()
        self._count = 0

    def hurry(self) -> None:
        """The journal may have new names."""
        if self._journal.new_names:
            self._news.set()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._renew)
            while True:
                await self._news.wait()
                self._news = trio.Event()
                while self._journal.new_names:
                    await self._keep(*self._journal.new_names.popleft())
                await trio.sleep(_TURN_SECONDS)
        raise AssertionError

    async def _renew(self) -> NoReturn:
        while True:
            await trio.sleep(min(_LONGEST_PAUSE, max(self._resumer.keeps_for / 3, _SHORTEST_PAUSE)))
            for circuit, replica in self._journal.replicas():
                for name in [channel.name for channel in replica.channels.values()]:
                    await self._keep(name, circuit.client.host)

    async def _keep(self, name: bytes, host: str) -> None:
        self._resumer.prefetch(name, host)
        self._count += 1
        if self._count % _NAMES_PER_TURN == 0:
            await trio.sleep(_TURN_SECONDS)
