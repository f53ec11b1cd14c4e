"""How another part of the program watches a client's circuit. Only the pair does so."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca.wire import Header, Payload

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel


class Observer:
    """A circuit calls each of its `observers`, in the middle of a pass. Events are not shown."""

    # It has taken the circuit's socket away, and passes the replies on to the client by itself.
    takes_replies = False

    def on_request(self, header: Header, payload: Payload) -> None:
        """A message has come from the client, and has not been checked yet."""

    def before_write(self, channel: Channel) -> None:
        """A write is about to join the channel's route. `Route.bar` would hold it back."""

    def on_reply(self, head: bytes, payload: Payload) -> None:
        """A reply is about to join the circuit's output."""

    def on_reset(self) -> None:
        """The circuit has been reset, and its waiting requests have been dropped."""

    def on_progress(self) -> None:
        """The circuit is held, and some of its open requests may have finished."""
