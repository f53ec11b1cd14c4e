"""Keeps this node connected to the PVs that its partner's clients use, for a quick resumption."""

from typing import NoReturn

import trio

from cagw.gateway.downstream.clients import Clients
from cagw.gateway.pair.crash.journal import Journal

_LONGEST_PAUSE = 30.0
_SHORTEST_PAUSE = 1.0
_NAMES_PER_TURN, _TURN_SECONDS = 500, 0.01


class Prefetch:
    """Connects only to the PVs that this node's own policy would let each client have."""

    def __init__(self, clients: Clients, journal: Journal) -> None:
        self._clients = clients
        self._journal = journal
        self._news = trio.Event()

    def hurry(self) -> None:
        self._news.set()

    async def run(self) -> NoReturn:
        clients, table, count = self._clients, self._clients.table, 0
        while True:
            self._news = trio.Event()
            for circuit, replica in self._journal.replicas():
                for name in [channel.name for channel in replica.channels.values()]:
                    rule = clients.guard.policy.deciding_rule(name, circuit.client.host)
                    real_name = rule.real_name(name) if rule and rule.allows else None
                    if real_name and real_name not in clients.answers.partner_names:
                        table.keep(real_name)
                    if (count := count + 1) % _NAMES_PER_TURN == 0:
                        await trio.sleep(_TURN_SECONDS)
            await trio.sleep(_SHORTEST_PAUSE)
            with trio.move_on_after(min(_LONGEST_PAUSE, table.timeouts.inactive_timeout / 3)):
                await self._news.wait()
