"""What becomes of a moving circuit's open requests. None is lost, and none is repeated.

A request that still waits in its route is recalled. It goes with the circuit as input that has yet
to be parsed, and the partner meters it like any other. Here nothing would limit its reply, and a
node that is cut off may never get it to an IOC.

A request that has been forwarded runs its course here, because the IOC may have it. Its answer
follows the circuit.

An IOC that this node cannot reach may be well, and the new node has its own circuit to it. So the
channels live on. Only the requests that are stranded here fail, each with an error of its own.
"""

from collections.abc import Callable
from functools import partial

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Payload
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Read, Request, Subscribe
from cagw.gateway.downstream.route import Route
from cagw.gateway.pair.circuits.circuit_state import CircuitState, message_of
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.circuits.stale_writes import StaleWrites
from cagw.gateway.pair.move.move_link import Cleared, Note, Reply, Reset, Withdrawn
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.system.socket_queues import delivery

# The new node has its own view of rights.
_FORWARDED = {
    each.to_bytes(2)
    for each in (
        *(Command.READ, Command.READ_NOTIFY, Command.WRITE_NOTIFY),
        *(Command.ERROR, Command.ECHO, Command.SERVER_DISCONN),
    )
}
_LOST_WRITE = b"the write may not have reached the IOC: its gateway node was cut off"


def recall(client: ClientCircuit, is_cut_off: bool) -> bytes:
    """A node that is cut off also takes back the reads that an IOC's host has not acknowledged."""
    requests = [each for route in client.routes.values() for each in _free(client, route)]
    if is_cut_off and (unanswered := set(filter(_awaits_ioc, client.routes.values()))):
        for channel in client.channels.values():
            if channel.route in unanswered:
                requests += [each for each in channel.requests if isinstance(each, Read)]
    parts = []
    for request in sorted(dict.fromkeys(requests), key=lambda each: each.place):
        # The partner starts every subscription anyway.
        if request.channel.open and not isinstance(request, Subscribe):
            parts.append(message_of(request))
        request.finish()
    for route in client.routes.values():
        route.wake()
    return b"".join(parts)


def _free(client: ClientCircuit, route: Route) -> list[Request]:
    """Those that can go. What the partner makes follows whatever stays, so only the last can.

    The partner does not know a channel that has been cleared, so a write to one stays. So does
    whatever an open echo is to confirm.
    """
    waiting = route.waiting
    staying = len(waiting) if client.open_echoes else 0
    for count, request in enumerate(waiting, 1):
        if request.needs == wire.WRITE_ACCESS and not request.channel.open:
            staying = max(staying, count)
    reads = [each for each in waiting[:staying] if isinstance(each, Read)]
    is_too_much = sum(each.reply_size for each in reads) > client.max_open_bytes
    return [*(reads if is_too_much else ()), *waiting[staying:]]


def _awaits_ioc(route: Route) -> bool:
    return any(delivery(circuit.sock).awaits_answer for circuit in route.circuits)


class UnfinishedRequests:
    """The `Substitute` for a moved circuit's socket. It sends the replies to the partner.

    For each route in `_busy`, the partner holds the client's later requests until it gets
    `Cleared`.
    """

    def __init__(
        self,
        client: ClientCircuit,
        state: CircuitState,
        number: int,
        post: Callable[[Note], None],
        on_finished: Callable[[int], object],
        stale: StaleWrites,
    ) -> None:
        self.client = client
        self._number = number
        self._post = post
        self._on_finished = on_finished
        self._stale = stale
        self._busy = {index: client.routes[it[0]] for index, it in enumerate(state.busy_routes)}
        # Letting go of its subscriptions can wait until the client has data again.
        self._may_tidy = False
        client.hand_over(self)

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
        client, route = self.client, self.client.routes.get(ioc)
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

    def on_reset(self) -> None:
        self._post(Reset(circuit=self._number))

    def withdraw(self, note: Withdrawn) -> None:
        if channel := self.client.channels.get(note.sid):
            for request in [each for each in channel.requests if each.header.p2 == note.ioid][:1]:
                request.finish()

    def start_tidying(self) -> None:
        self._may_tidy = True
        self.on_progress()

    def on_progress(self) -> None:
        if not self._may_tidy:
            return
        client, busy = self.client, set(self._busy.values())
        for channel in list(client.channels.values()):
            if not (channel.requests or channel.route in busy):
                channel.close()
        if not (busy or client.is_owed_answers):
            self._on_finished(self._number)
            client.substitute = None

    def abandon(self) -> None:
        """The client is reset if any request still waits, so none may go to the IOC after all."""
        self._post = lambda note: None
        self.client.reset(Loss.MOVE_FAILED)
        self.client.pump.gradually(self.client.close_channels())
        self.client.substitute = None

    def _on_cleared(self, index: int) -> None:
        del self._busy[index]
        self._post(Cleared(circuit=self._number, route=index))
        self.on_progress()
