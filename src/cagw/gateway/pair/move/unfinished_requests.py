"""What is left of a circuit that has moved: the requests that this node had already taken.

They run their course here, so that none is lost or repeated, and their answers follow the circuit.

An IOC that this node cannot reach may be well, and the new node has its own circuit to it. So the
channels live on. Only the requests that are stranded here fail, each with an error of its own.
"""

from collections.abc import Callable
from functools import partial

from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Payload
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.downstream.requests import Subscribe
from cagw.gateway.pair.circuits.circuit_state import CircuitState
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.circuits.stale_writes import StaleWrites
from cagw.gateway.pair.crash.tracker import tracker_of
from cagw.gateway.pair.move.move_link import Cleared, Note, Reply, Reset, Withdrawn
from cagw.gateway.upstream.ioc import IocCircuit

# The new node has its own view of rights.
_FORWARDED = {
    each.to_bytes(2)
    for each in (
        *(Command.READ, Command.READ_NOTIFY, Command.WRITE_NOTIFY),
        *(Command.ERROR, Command.ECHO, Command.SERVER_DISCONN),
    )
}
_LOST_WRITE = b"the write may not have reached the IOC: its gateway node was cut off"


class UnfinishedRequests(Observer):
    """Takes the place of a moved circuit's socket, and sends its replies to the partner.

    For each route in `_busy`, the partner holds the client's later requests until it gets
    `Cleared`.
    """

    takes_replies = True

    def __init__(
        self,
        client: ClientCircuit,
        state: CircuitState,
        number: int,
        post: Callable[[Note], None],
        on_finished: Callable[[int], object],
        stale: StaleWrites,
    ) -> None:
        self._client = client
        self._number = number
        self._post = post
        self._on_finished = on_finished
        self._stale = stale
        self._busy = {index: client.routes[it[0]] for index, it in enumerate(state.busy_routes)}
        # Letting go of its subscriptions can wait until the client has data again.
        self._may_tidy = False
        client.observers += (self,)
        client.drop_socket()
        client.clients.circuits.discard(client)
        client.clients.on_change(client, False)

    def confirm_routes(self, is_urgent: bool) -> None:
        """A fence also passes when its circuit is lost. Later writes must not meet what is left."""
        for index, route in list(self._busy.items()):
            on_confirmed = partial(self._stale.after_purge, partial(self._on_cleared, index))
            route.confirm(on_confirmed, is_urgent)

    def awaited_circuits(self) -> set[IocCircuit]:
        return {circuit for route in self._busy.values() for circuit in route.circuits}

    def on_reply(self, head: bytes, payload: Payload) -> None:
        if head[:2] in _FORWARDED:
            self._post(Reply(circuit=self._number, message=head + payload))

    def strand(self, ioc: Address) -> None:
        """Fail whatever waits for that IOC, whose circuits are about to be reset."""
        client, route = self._client, self._client.routes.get(ioc)
        if route is None:
            return
        writes = [(it.channel, it.header) for it in self._stale.unacknowledged(client, ioc)]
        writes += [(it.channel, it.header) for it in route.waiting]
        for channel, header in writes:
            if header.command == Command.WRITE and channel.open:
                channel.reply_error(header, Eca.PUTFAIL, _LOST_WRITE)
        if not all(it.open for it, header in writes if header.command == Command.WRITE):
            self.on_reset()  # there is no other way to tell
        for channel in [each for each in client.channels.values() if each.route is route]:
            for request in list(channel.requests):
                if request.header.command == Command.WRITE or isinstance(request, Subscribe):
                    request.finish()
                else:
                    request.fail(Eca.DISCONN)
            channel.close()
        route.discard()

    def on_adopted(self) -> None:
        """The partner no longer looks at its journal for this circuit."""
        if tracker := tracker_of(self._client):
            tracker.open_gates()

    def on_reset(self) -> None:
        self._post(Reset(circuit=self._number))

    def withdraw(self, note: Withdrawn) -> None:
        if channel := self._client.channels.get(note.sid):
            for request in [each for each in channel.requests if each.header.p2 == note.ioid][:1]:
                request.finish()

    def start_tidying(self) -> None:
        self._may_tidy = True
        self.on_progress()

    def on_progress(self) -> None:
        if not self._may_tidy:
            return
        client, busy = self._client, set(self._busy.values())
        for channel in list(client.channels.values()):
            if not (channel.requests or channel.route in busy):
                channel.close()
        if not (busy or client.is_owed_answers):
            self._on_finished(self._number)
            client.drop_observer(self)

    def abandon(self) -> None:
        """The client is reset if any request still waits, so none may go to the IOC after all."""
        self._post = lambda note: None
        self._client.reset(Loss.MOVE_FAILED)
        self.on_adopted()
        self._client.pump.gradually(self._client.close_channels())
        self._client.drop_observer(self)

    def _on_cleared(self, index: int) -> None:
        del self._busy[index]
        self._post(Cleared(circuit=self._number, route=index))
        self.on_progress()
