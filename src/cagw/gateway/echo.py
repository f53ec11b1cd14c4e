"""A client's echo, which is answered after its IOCs have taken its earlier requests.

An IOC does the same, and a gateway in front of this one orders its requests by that. An IOC that
is slow holds the answer back only so long, and one that is already late not at all.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from cagw.gateway.channel import REQUEST_BYTES
from cagw.gateway.route import Route

if TYPE_CHECKING:
    from cagw.gateway.client import ClientCircuit


class Echo:
    def __init__(self, client: ClientCircuit, message: bytes, routes: Iterable[Route]) -> None:
        self._client = client
        self._message = message
        unconfirmed = [
            route for route in routes if (route.unconfirmed or route.is_busy) and not route.is_late
        ]
        self._awaited = len(unconfirmed) + 1
        client.open_echoes += 1
        client.borrow(REQUEST_BYTES + len(message))
        client.clients.echo_deadlines.set(self, self._answer)
        for route in unconfirmed:
            route.confirm(self._on_confirmed)
        self._on_confirmed()
        client.check_debt()

    def _on_confirmed(self) -> None:
        self._awaited -= 1
        if not self._awaited and self._client.clients.echo_deadlines.cancel(self):
            self._answer()

    def _answer(self) -> None:
        self._client.open_echoes -= 1
        self._client.reply(self._message)
        self._client.repay(REQUEST_BYTES + len(self._message))
