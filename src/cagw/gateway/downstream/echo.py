"""A client's echo, which is answered after its IOCs have taken its earlier requests.

An IOC does the same, and a gateway in front of this one orders its requests by that. An IOC that
is slow holds the answer back only so long, and one that is already late not at all.

Such an early answer lets the other gateway go on, by another of its circuits, to requests that must
not overtake those before the echo. `Echoes` keeps that order in its place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Header, Payload
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.route import Route
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.relay.records import REQUEST_BYTES

if TYPE_CHECKING:
    from cagw.gateway.downstream.client import ClientCircuit

# The circuits of one gateway have the same address, user and host. The last part is the IOC.
_Key = tuple[str, bytes, bytes, Address]


class _Echo:
    """It is answered exactly once: when its last route is confirmed, or at its deadline."""

    def __init__(
        self,
        echoes: Echoes,
        deadlines: Deadlines,
        client: ClientCircuit,
        header: Header,
        payload: Payload,
    ) -> None:
        self._echoes = echoes
        self._deadlines = deadlines
        self._client = client
        self._message = wire.pack_header(*header) + payload
        # Only a gateway numbers its echoes. See `fences.py`.
        self._is_fence = bool(header.p1 or header.p2)
        self._unconfirmed = {
            ioc: route for ioc, route in client.routes.items() if route.unconfirmed or route.is_busy
        }
        awaited = [ioc for ioc, route in self._unconfirmed.items() if not route.is_late]
        self._awaited = len(awaited) + 1
        client.open_echoes += 1
        client.borrow(REQUEST_BYTES + len(self._message))
        deadlines.set(self, self._answer)
        for ioc in awaited:
            self._unconfirmed[ioc].confirm(partial(self._on_confirmed, ioc))
        self._count_down()
        client.check_debt()

    def _on_confirmed(self, ioc: Address) -> None:
        del self._unconfirmed[ioc]
        self._count_down()

    def _count_down(self) -> None:
        self._awaited -= 1
        if not self._awaited and self._deadlines.cancel(self):
            self._answer()

    def _answer(self) -> None:
        client = self._client
        if self._is_fence:
            for ioc, route in list(self._unconfirmed.items()):
                self._echoes.note_early(client, ioc, route)
        client.open_echoes -= 1
        client.reply(self._message)
        client.repay(REQUEST_BYTES + len(self._message))


@dataclass(slots=True)
class _Promise:
    """An echo has said that the IOC has a route's first `place` requests, and it may not."""

    place: int
    # The other routes that wait until it has, each with what lets it go on.
    barred: dict[Route, Callable[[], None]] = field(default_factory=dict)


class Echoes:
    """Answers the echoes of all clients, and keeps the promises of those that it answered early.

    Only requests to the late IOC wait, and only for a promise that was made before them.
    """

    def __init__(self, deadlines: Deadlines) -> None:
        self._deadlines = deadlines
        # The latest promise for each route. It is nearly always empty.
        self.promises: dict[_Key, dict[Route, _Promise]] = {}

    def on_request(self, client: ClientCircuit, header: Header, payload: Payload) -> None:
        _Echo(self, self._deadlines, client, header, payload)

    def note_early(self, client: ClientCircuit, ioc: Address, route: Route) -> None:
        def on_kept() -> None:
            if self.promises.get(key, {}).get(route) is promise:
                del self.promises[key][route]
                if not self.promises[key]:
                    del self.promises[key]
            for lift in promise.barred.values():
                lift()

        key = _key(client, ioc)
        earlier = self.promises.get(key, {}).get(route)
        if route.is_busy and not (earlier and earlier.place == route.submitted):
            promise = self.promises.setdefault(key, {})[route] = _Promise(route.submitted)
            route.confirm(on_kept)

    def keep_order(self, channel: Channel) -> None:
        """Call it before a read or a write joins the channel's route."""
        client, own = channel.client, channel.route
        promises = self.promises.get(_key(client, channel.circuit.address), {})
        for route, promise in promises.items():
            if route is not own and own not in promise.barred:
                promise.barred[own] = own.bar()
                # If the earlier writes are lost with their circuit, these must not be made.
                for circuit in route.circuits:
                    circuit.writers.add(client)


def _key(client: ClientCircuit, ioc: Address) -> _Key:
    return client.peer.host, client.user, client.host, ioc
