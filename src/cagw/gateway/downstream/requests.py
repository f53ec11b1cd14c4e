"""A client's reads, writes and new subscriptions, from its circuit to the IOC's and back."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import dbr, wire
from cagw.ca.wire import Command, Eca, Header, Payload
from cagw.gateway.relay.records import REQUEST_BYTES, RequestRecord
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.cache import Cached, ReadCache
from cagw.gateway.upstream.ioc import IocCircuit, Lane
from cagw.gateway.upstream.pv import Spare
from cagw.gateway.upstream.subscription import Subscription
from cagw.system.logs import quoted

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel, Tap
    from cagw.gateway.downstream.put_log import PutLog


def refusal(channel: Channel, request: Header) -> bytes:
    """What an IOC sends when access is denied."""
    command, _, dtype, elements, _, number = request
    if command == Command.WRITE_NOTIFY:
        return wire.message(command, dtype, elements, Eca.NOWTACCESS, number)
    size = dbr.size_of(dtype, max(elements, 1))
    if command in (Command.READ_NOTIFY, Command.EVENT_ADD) and size <= wire.SMALL_PAYLOAD:
        return wire.message(command, dtype, max(elements, 1), Eca.NORDACCESS, number, bytes(size))
    status = Eca.NOWTACCESS if command == Command.WRITE else Eca.NORDACCESS
    return wire.error(request, channel.cid, status, channel.name)


class Request(RequestRecord):
    """A request is open from its creation until `finish`, which is called exactly once.

    While it is open, it is in its channel's `requests`, and its memory is charged to its client. It
    is forwarded at most once.
    """

    __slots__ = ()
    channel: Channel
    put_log: PutLog | None
    sent_on: IocCircuit | None
    needs = wire.READ_ACCESS
    # Its outcome may depend on whether it reaches the IOC before a write or after.
    is_ordered = True

    def __init__(
        self, channel: Channel, header: Header, reply_bytes: int = 0, value: Payload = b""
    ) -> None:
        self.begin(channel, header, reply_bytes, value)
        channel.client.borrow(self.size)

    def circuit(self) -> IocCircuit:
        """The one that it is to take."""
        return self.channel.circuit

    def forward(self, circuit: IocCircuit) -> bool:
        """Send it to the IOC, or return False and wake the route when that can be done."""
        raise NotImplementedError

    def refuse(self) -> None:
        if self.channel.is_cut_off:
            self.channel.on_lost()
        else:
            self.channel.reply(refusal(self.channel, self.header))
            self.finish()

    def prepare(self) -> None:
        """Get what `forward` will need, while earlier requests wait."""

    def on_reply(self, header: Header, payload: Payload) -> None:
        p1 = self.channel.cid if header.command == Command.READ else header.p1
        self.channel.reply(wire.pack_header(*header[:4], p1, self.header.p2), payload)
        self.finish()
        if self.sent_on is not None:
            self.channel.route.note_answer(self.place)

    def on_error(self, status: int, text: bytes) -> None:
        self.channel.reply_error(self.header, status, text)
        self.finish()

    def fail(self, status: int) -> None:
        command, _, dtype, elements, _, ioid = self.header
        if command == Command.WRITE_NOTIFY:
            self.channel.reply(wire.message(command, dtype, elements, status, ioid))
        else:
            self.channel.reply_error(self.header, status, self.channel.name)
        self.finish()

    def finish(self) -> None:
        self.end()
        if self.sent_on is not None:
            self.sent_on.requests.pop(self.ioid, None)
            self.channel.route.end_wait(self)
        self.channel.client.repay(REQUEST_BYTES + len(self.value))

    def on_overdue(self, seconds: float) -> None:
        """The IOC has not answered for so long."""
        assert self.sent_on is not None
        text = "%s: no answer to a read of %s in %d s (-read_timeout)"
        name = quoted(self.channel.pv.name)
        self.sent_on.meters.overload(Overload.unansweredReads, text, self.sent_on, name, seconds)
        self.on_error(Eca.TIMEOUT, b"the IOC has not answered in %d s" % seconds)

    def _announce_write(self, circuit: IocCircuit, sid: int) -> None:
        channel = self.channel
        if channel.pv.cached:
            channel.pv.on_write()
        if self.put_log and channel.pv.rights & wire.WRITE_ACCESS:
            self.put_log.record(channel, self.header, self.value, circuit, sid)

    def _ask(self, circuit: IocCircuit, command: int, sid: int | None, elements: int) -> None:
        assert sid is not None
        circuit.ask(self, command, sid, self.header.dtype, elements, self.value)
        if command != Command.WRITE_NOTIFY:
            self.channel.route.await_reply(self)


class Read(Request):
    """The shortcut in `relay/shortcuts.py` makes these too, without calling `__init__`."""

    __slots__ = ()

    def forward(self, circuit: IocCircuit) -> bool:
        pv = self.channel.pv
        if self.channel.open:
            self._ask(
                circuit, self.header.command, pv.sid, pv.elements_to_ask(self.header.elements)
            )
        else:
            self.finish()
        return True

    def on_reply(self, header: Header, payload: Payload) -> None:
        if self.channel.permit.rights & wire.READ_ACCESS:
            super().on_reply(header, payload)
        else:
            self.refuse()


class CachedRead(Read):
    """With -cache, a read goes to the IOC only if the cache has no value."""

    __slots__ = ("_cache", "_refill")

    def __init__(self, channel: Channel, header: Header, size: int, cache: ReadCache) -> None:
        super().__init__(channel, header, size)
        self._cache = cache
        # The entry that the reply will fill, unless its count of writes has changed by then.
        self._refill: tuple[Cached, int] | None = None

    def forward(self, circuit: IocCircuit) -> bool:
        pv, (_, _, dtype, elements, _, _) = self.channel.pv, self.header
        if self.channel.open and (
            cached := self._cache.entry(pv, dtype, pv.elements_to_ask(elements))
        ):
            if cached.value and pv.rights & wire.READ_ACCESS:
                event, payload = cached.value
                self.on_reply(event._replace(command=Command.READ_NOTIFY), payload)
                return True
            self._refill = cached, cached.writes
        return super().forward(circuit)

    def on_reply(self, header: Header, payload: Payload) -> None:
        if self._refill and self._refill[0].writes == self._refill[1]:
            self._refill[0].fill(header, payload)
        super().on_reply(header, payload)


class Write(Request):
    """A plain write. It finishes when it is sent, because the IOC answers only if it fails."""

    __slots__ = ()
    needs = wire.WRITE_ACCESS

    def __init__(self, channel: Channel, header: Header, value: Payload) -> None:
        super().__init__(channel, header, 0, value)

    def forward(self, circuit: IocCircuit) -> bool:
        channel, (_, _, dtype, elements, _, write_id) = self.channel, self.header
        sid = channel.pv.sid
        assert sid is not None
        head = wire.pack_header(Command.WRITE, len(self.value), dtype, elements, sid, channel.token)
        self._announce_write(circuit, sid)
        circuit.send_parts(head, self.value)
        channel.write_id = write_id
        self.finish()
        return True


class PutCallback(Request):
    """Each has a channel to itself at the IOC while it is open.

    A second one on a channel would block the IOC's whole circuit, and clearing the channel is
    the only way to withdraw one whose client has left. A client's own second put-callback on a
    channel holds up its later requests, as it would at the IOC.

    One that finds another client's open on its PV takes the lane for rivals. If the server
    postpones it, the PVs of everybody else go on.
    """

    __slots__ = ("_answered", "_may_change_lane", "_spare")
    needs = wire.WRITE_ACCESS

    def __init__(self, channel: Channel, header: Header, value: Payload) -> None:
        super().__init__(channel, header, 0, value)
        self._spare: Spare | None = None
        self._answered = False
        self._may_change_lane = True

    def on_overdue(self, seconds: float) -> None:
        """A motor may take as long as it likes."""

    def prepare(self) -> None:
        # Only the first in line: a later one could take the place and then never be sent.
        if self._spare is None and len(self.channel.requests) == 1:
            self._take_spare()

    def circuit(self) -> IocCircuit:
        if self._spare is None and self.channel.put_callback is None:
            self._take_spare()
        if self._spare and self._may_change_lane and self.channel.pv.open_puts:
            self._change_lane(self._spare)
        return self._spare.circuit if self._spare else super().circuit()

    def forward(self, circuit: IocCircuit) -> bool:
        if self._spare is None:
            assert self.channel.put_callback is not None
            self.channel.route.await_put_callback(self.channel.put_callback)
            return False
        if (sid := self._spare.sid) is None:
            return False
        self._announce_write(circuit, sid)
        self._ask(circuit, Command.WRITE_NOTIFY, sid, self.header.elements)
        circuit.writers.add(self.channel.client)
        self.channel.pv.open_puts += 1
        self.channel.client.repay(len(self.value))
        self.value = b""
        return True

    def on_reply(self, header: Header, payload: Payload) -> None:
        self._answered = True
        self.channel.pv.on_write()
        super().on_reply(header, payload)
        # The lane for rivals may yet be given up over the put-callback of another client.
        if self.sent_on and not self.channel.route.is_busy:
            self.sent_on.writers.discard(self.channel.client)

    def finish(self) -> None:
        super().finish()
        channel, pv = self.channel, self.channel.pv
        if self._spare is None:
            return
        pv.open_puts -= self.sent_on is not None
        channel.route.end_put_callback(self)
        if self._answered and self._spare.circuit is pv.circuit:
            pv.idle_spares += (self._spare,)
            if len(pv.idle_spares) > 1:
                channel.client.pump.soon(pv.trim_spares)
        else:
            self._spare.clear()

    def _take_spare(self) -> None:
        channel = self.channel
        channel.put_callback = self
        self._spare = channel.pv.take_spare(channel.route.advance)

    def _change_lane(self, spare: Spare) -> None:
        self._may_change_lane, pv = False, self.channel.pv
        if pv.is_own or spare.circuit.lane is Lane.LONG_NAMES:
            return
        lane = spare.circuit.beside(Lane.RIVAL_PUTS)
        if lane and lane is not spare.circuit:
            spare.clear()
            self._spare = Spare(pv, lane, self.channel.route.advance, self._on_lane_lost)

    def _on_lane_lost(self) -> None:
        """The PV's own circuit may be sound, so no other client is told."""
        channel = self.channel
        assert self._spare is not None
        if self.sent_on is None:
            self._spare.clear()
            self._take_spare()
            channel.route.wake()
        else:
            channel.on_lost()


def new_write(channel: Channel, header: Header, value: Payload) -> Request:
    return (Write if header.command == Command.WRITE else PutCallback)(channel, header, value)


def subscribe_at_once(tap: Tap) -> bool:
    """A shortcut for the usual case: the first subscription to a scalar. False if it is not."""
    channel, interest = tap.channel, tap.interest
    pv, circuit = channel.pv, channel.circuit
    if (
        pv.subscriptions
        or pv.elements != 1
        or circuit.version < wire.COUNT_ZERO_VERSION
        or pv.needs_spare(interest)
        or not channel.permit.rights & wire.READ_ACCESS
        or not channel.route.pass_through(circuit)
    ):
        return False
    Subscription(pv, interest, tap, None)
    return True


class Subscribe(Request):
    """Starts a subscription at the IOC, or reads the first value for a tap that joins one."""

    __slots__ = ("_spare", "_tap")
    is_ordered = False

    def __init__(self, tap: Tap, header: Header, reply_bytes: int) -> None:
        super().__init__(tap.channel, header, reply_bytes)
        self._tap = tap
        self._spare: Spare | None = None

    def refuse(self) -> None:
        if not self._tap.cancelled:
            self.channel.client.post_event(self._tap, refusal(self.channel, self.header), b"")
        self.finish()

    def forward(self, circuit: IocCircuit) -> bool:
        tap, pv = self._tap, self.channel.pv
        interest = tap.interest
        if (elements := pv.elements_to_ask(interest.elements)) != interest.elements:
            interest = interest._replace(elements=elements)
        if tap.cancelled:
            self.finish()
        elif shared := pv.subscriptions.get(interest):
            # Unless it has read or written, it cannot know of a later value than that event's.
            if self.place == 0 and shared.share_first_event(tap):
                self.finish()
            else:
                shared.expect(tap)
                self._ask(circuit, Command.READ_NOTIFY, pv.sid, interest.elements)
        else:
            if pv.needs_spare(interest):
                self._spare = self._spare or Spare(
                    pv, circuit, self.channel.route.advance, pv.on_spare_lost
                )
                if self._spare.sid is None:
                    return False
            spare, self._spare = self._spare, None
            Subscription(pv, interest, tap, spare)
            self.finish()
        return True

    def on_reply(self, header: Header, payload: Payload) -> None:
        if subscription := self._tap.subscription:
            self._tap.post(header, payload)
            subscription.admit(self._tap, payload)
        self.finish()

    def on_error(self, status: int, text: bytes) -> None:
        if subscription := self._tap.subscription:
            self._tap.post_error(status, text)
            subscription.admit(self._tap, b"")
        self.finish()

    def finish(self) -> None:
        super().finish()
        if self._spare is not None:
            self._spare.clear()
