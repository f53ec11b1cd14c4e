"""Keeps this node connected to the PVs that its partner's clients use, for a quick resumption."""

from typing import NoReturn

import trio

from cagw.gateway.pair.circuits.resumption import Resumer
from cagw.gateway.pair.crash.journal import Journal

_LONGEST_PAUSE = 30.0
_SHORTEST_PAUSE = 1.0
_NAMES_PER_TURN, _TURN_SECONDS = 500, 0.01


class Prefetch:
    """Connects only to the PVs that this node's own policy would let each client have."""

    def __init__(self, resumer: Resumer, journal: Journal) -> None:
        self._resumer = resumer
        self._journal = journal
        self._news = trio.Event()

    def hurry(self) -> None:
        self._news.set()

    async def run(self) -> NoReturn:
        count = 0
        while True:
            self._news = trio.Event()
            for circuit, replica in self._journal.replicas():
                for name in [channel.name for channel in replica.channels.values()]:
                    self._resumer.prefetch(name, circuit.client.host)
                    if (count := count + 1) % _NAMES_PER_TURN == 0:
                        await trio.sleep(_TURN_SECONDS)
            await trio.sleep(_SHORTEST_PAUSE)
            with trio.move_on_after(min(_LONGEST_PAUSE, self._resumer.keeps_for / 3)):
                await self._news.wait()
