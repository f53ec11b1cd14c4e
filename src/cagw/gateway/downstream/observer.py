"""All that the pair sees of clients' circuits. A gateway on its own has no observer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from cagw.ca.wire import Header, Payload
    from cagw.gateway.downstream.channel import Channel
    from cagw.gateway.downstream.client import ClientCircuit
    from cagw.gateway.downstream.requests import Request
    from cagw.gateway.upstream.ioc import IocCircuit


@dataclass(frozen=True, slots=True)
class Observer:
    """Each is called in the middle of a pass, for every circuit. Events are not shown."""

    # A circuit has opened (True), or has closed or been handed over (False).
    on_change: Callable[[ClientCircuit, bool], None]
    # A message has come, and has not been checked yet.
    on_request: Callable[[ClientCircuit, Header, Payload], None]
    # A reply is about to join the circuit's output.
    on_reply: Callable[[ClientCircuit, bytes, Payload], None]
    # A write has been checked, and is about to join its route as the request that this returns.
    new_write: Callable[[Channel, Header, Payload], Request]
    # A write is next in its route. Whoever says no wakes the route later, or discards the write.
    may_write: Callable[[Channel], bool]
    # The write that was last allowed is now in the output of that circuit to an IOC.
    on_write: Callable[[Request, IocCircuit], None]


class Substitute(Protocol):
    """Stands in for the socket of a circuit whose client is now served elsewhere."""

    def on_reply(self, head: bytes, payload: Payload) -> None:
        """The client is owed this reply."""

    def on_reset(self) -> None:
        """The circuit has been reset, and its waiting requests have been dropped."""

    def on_progress(self) -> None:
        """Some of the circuit's open requests may have finished."""
