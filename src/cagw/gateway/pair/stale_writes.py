"""Keeps a write that this node took from reaching the IOC after the client has gone elsewhere."""

import math
from collections.abc import Callable, Container, Iterable
from time import monotonic

from cagw.gateway.client import ClientCircuit
from cagw.gateway.ioc import IocCircuit
from cagw.gateway.route import Route


class StaleWrites:
    def __init__(
        self, addresses: Container[str], silence: float, may_act: Callable[[str], bool]
    ) -> None:
        self._addresses = addresses
        self._silence = silence
        # The partner counts from the last heartbeat, which may be older than the last tick.
        self._stall = silence / 2
        self._may_act = may_act
        self._ticked_at = monotonic()
        self._doubt_until = -math.inf
        self._waiting: dict[Route, ClientCircuit] = {}
        # Each circuit to an IOC is given until some time to have its output up to some place taken.
        self._watched: list[tuple[float, IocCircuit, int]] = []

    def may_write(self, client: ClientCircuit, route: Route) -> bool:
        """After a stall, the IOC's replies wake the routes before `rmtd` can say what was lost."""
        if client.server not in self._addresses or not self._is_in_doubt(client, monotonic()):
            return True
        self._waiting[route] = client
        return False

    def tick(self, now: float) -> None:
        if now > self._ticked_at + self._stall:
            self._doubt_until = now + 2 * self._silence
        self._ticked_at = now
        for route, client in list(self._waiting.items()):
            if not self._is_in_doubt(client, now):
                del self._waiting[route]
                route.wake()
        while self._watched and self._watched[0][0] < now:
            _, circuit, end = self._watched.pop(0)
            if not circuit.closed and circuit.acknowledged() < end:
                circuit.abort("it has not acknowledged the writes of clients that have moved on")

    def discard(self, address: str) -> None:
        for route, client in self._waiting.items():
            if client.server == address and not client.remnant:
                route.discard()

    def on_let_go(self, clients: Iterable[ClientCircuit]) -> None:
        """If a cable is cut, the kernel would deliver their writes whenever it is mended."""
        routes = [route for client in clients for route in client.routes.values() if route.is_busy]
        due = monotonic() + self._silence / 2
        for circuit in {route.circuit for route in routes}:
            if circuit and circuit.address.port and not circuit.closed:
                self._watched.append((due, circuit, circuit.written))

    def _is_in_doubt(self, client: ClientCircuit, now: float) -> bool:
        has_stalled = now > self._ticked_at + self._stall or now < self._doubt_until
        return has_stalled and not self._may_act(client.server)
