"""What is left of a circuit that has moved: the requests that this node had already taken.

They run their course here, so that none is lost or repeated, and their answers follow the circuit.
"""

from collections.abc import Callable
from functools import partial

from cagw.ca.wire import Command
from cagw.gateway.client import ClientCircuit
from cagw.gateway.pair.circuit_state import CircuitState
from cagw.gateway.pair.move_link import Cleared, Note, Reply, Reset, Withdrawn

# The new node has its own view of rights.
_FORWARDED = {
    each.to_bytes(2)
    for each in (
        *(Command.READ, Command.READ_NOTIFY, Command.WRITE_NOTIFY),
        *(Command.ERROR, Command.ECHO, Command.SERVER_DISCONN),
    )
}


class Remnant:
    def __init__(
        self,
        client: ClientCircuit,
        state: CircuitState,
        number: int,
        post: Callable[[Note], None],
        on_finished: Callable[[int], object],
    ) -> None:
        self._client = client
        self._number = number
        self._post = post
        self._on_finished = on_finished
        self._busy = {index: client.routes[it[0]] for index, it in enumerate(state.busy_routes)}
        # Letting go of its subscriptions can wait until the client has data again.
        self._may_tidy = False
        client.remnant = self
        client.drop_socket()
        client.clients.circuits.discard(client)
        client.clients.on_change(client, False)

    def confirm_routes(self, is_urgent: bool) -> None:
        for index, route in list(self._busy.items()):
            on_confirmed = partial(self._client.pump.soon, partial(self._on_cleared, index))
            route.confirm(on_confirmed, is_urgent)

    def on_reply(self, message: bytes) -> None:
        if message[:2] in _FORWARDED:
            self._post(Reply(circuit=self._number, message=message))

    def on_adopted(self) -> None:
        """The partner no longer looks at its journal for this circuit."""
        if self._client.tracker:
            self._client.tracker.open_gates()

    def on_reset(self) -> None:
        self._post(Reset(circuit=self._number))

    def withdraw(self, note: Withdrawn) -> None:
        if channel := self._client.channels.get(note.sid):
            for request in [each for each in channel.requests if each.header.p2 == note.ioid][:1]:
                request.finish()

    def start_tidying(self) -> None:
        self._may_tidy = True
        self.tidy()

    def tidy(self) -> None:
        if not self._may_tidy:
            return
        client, busy = self._client, set(self._busy.values())
        for channel in list(client.channels.values()):
            if not (channel.requests or channel.route in busy):
                channel.close()
        if not (busy or client.is_owed_answers):
            self._on_finished(self._number)
            client.remnant = None

    def abandon(self) -> None:
        """The client is reset if any request still waits, so none may go to the IOC after all."""
        self._post = lambda note: None
        self._client.reset("its move has failed")
        self.on_adopted()
        self._client.pump.gradually(self._client.close_channels())
        self._client.remnant = None

    def _on_cleared(self, index: int) -> None:
        del self._busy[index]
        self._post(Cleared(circuit=self._number, route=index))
        self.tidy()
