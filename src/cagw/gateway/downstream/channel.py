"""A client's channel: its own ids for a PV, and its reads, writes and subscriptions."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import dbr, wire
from cagw.ca.wire import Command, Eca, Header, Payload
from cagw.gateway.downstream.requests import (
    CachedRead,
    Read,
    Request,
    Subscribe,
    subscribe_at_once,
)
from cagw.gateway.relay.records import ChannelRecord, small_dict
from cagw.gateway.upstream.subscription import Interest, Subscription, shared_interest

if TYPE_CHECKING:
    from cagw.gateway.downstream.client import ClientCircuit
    from cagw.gateway.downstream.guard import Permit
    from cagw.gateway.downstream.route import Route
    from cagw.gateway.upstream.cache import ReadCache
    from cagw.gateway.upstream.ioc import IocCircuit
    from cagw.gateway.upstream.pv import Pv
    from cagw.policy.pvlist import Rule

_VALUE_AND_ALARM = wire.VALUE_EVENTS | wire.ALARM_EVENTS


class Channel(ChannelRecord):
    """One client's use of one PV.

    While it is `open`, it is in its client's `channels`, and the client hears its replies. After
    the client has cleared it, it stays attached to its PV until its queued writes have gone to the
    IOC.
    """

    __slots__ = ("name", "put_callback", "rule", "taps")
    client: ClientCircuit
    permit: Permit
    pv: Pv
    circuit: IocCircuit
    route: Route
    requests: dict[Request, None]

    def __init__(
        self,
        client: ClientCircuit,
        name: bytes,
        rule: Rule,
        permit: Permit,
        pv: Pv,
        route: Route,
        cid: int,
        sid: int,
    ) -> None:
        ChannelRecord.__init__(self, client, permit, pv, route, cid, sid, pv.new_token())
        self.name = pv.name if name == pv.name else name
        self.rule = rule
        self.taps: dict[int, Tap] = small_dict()
        self.put_callback: Request | None = None

    @property
    def rights(self) -> int:
        return self.pv.rights & self.permit.rights

    @property
    def is_cut_off(self) -> bool:
        """An earlier write of its client to this IOC may have been lost."""
        return self.sid <= self.route.last_cut_sid

    def read(self, header: Header, cache: ReadCache | None) -> None:
        if size := self._size(header):
            if cache and header.command == Command.READ_NOTIFY:
                self.route.submit(CachedRead(self, header, size, cache))
            else:
                self.route.submit(Read(self, header, size))

    def write(self, header: Header, value: Payload) -> None:
        if self._size(header):
            self.circuit.writers.add(self.client)
            self.route.submit(self.client.new_write(self, header, value))

    def subscribe(self, header: Header, mask: int) -> None:
        if obstacle := self.client.holdings.obstacle_to_subscription(self.pv):
            self.client.expel(obstacle)
        else:
            self.start_tap(header.p2, shared_interest(header.dtype, header.elements, mask))

    def unsubscribe(self, header: Header) -> None:
        if tap := self._drop_tap(header.p2):
            dtype, elements, _ = tap.interest
            self.reply(wire.message(Command.EVENT_ADD, dtype, elements, self.sid, tap.number))
        else:
            self.reply_error(header, Eca.BADMONID, self.name)

    def start_tap(self, number: int, interest: Interest) -> None:
        """It replaces any that has the same number."""
        client = self.client
        if number in self.taps:
            self._drop_tap(number)
        forced, mask = client.forced_mask, interest.mask
        if forced and mask & _VALUE_AND_ALARM and not (client.trusted or self.pv.is_own):
            interest = interest._replace(mask=mask & ~_VALUE_AND_ALARM | forced)
        # A refused subscription is recorded all the same, because its client will cancel it.
        tap = self.taps[number] = Tap(self, number, interest)
        client.holdings.count(self.pv, 0, 1)
        if subscribe_at_once(tap):
            return
        header = Header(Command.EVENT_ADD, 16, interest.dtype, interest.elements, self.sid, number)
        if size := self._size(header):
            self.route.submit(Subscribe(tap, header, size))

    def grant(self, permit: Permit) -> None:
        """As at an IOC, a subscription hears of lost read access once, and resumes with it."""
        before, rights, self.permit = self.permit, self.rights, permit
        if self.rights != rights:
            self.send_rights()
        if (before.rights ^ permit.rights) & wire.READ_ACCESS:
            for tap in list(self.taps.values()):
                self.start_tap(tap.number, tap.interest)

    def reply(self, head: bytes, payload: Payload = b"") -> None:
        if self.open:
            self.client.reply(head, payload)

    def reply_error(self, request: Header, status: int, text: bytes) -> None:
        self.reply(wire.error(request, self.cid, status, text))

    def send_rights(self) -> None:
        self.reply(wire.pack_header(Command.ACCESS_RIGHTS, 0, 0, 0, self.cid, self.rights))

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        self.reply_error(request._replace(p1=self.sid, p2=self.write_id), status, text)

    def close(self) -> None:
        """The client hears no more of it. Writes that it has sent still go to the IOC."""
        self._stop_replies()
        if self.requests:
            self.route.after_queued(self._release)
        else:
            self._release()

    def on_lost(self) -> None:
        self.reply(wire.message(Command.SERVER_DISCONN, 0, 0, self.cid))
        self._stop_replies()
        self._release()
        self.route.wake()
        self.client.note_loss()

    def _size(self, header: Header) -> int:
        """The most bytes that this request can move, or 0 after refusing it."""
        pv, elements = self.pv, header.elements
        if header.command not in (Command.WRITE, Command.WRITE_NOTIFY):
            elements = elements or pv.elements
        size = dbr.size_of(header.dtype, max(elements, 1))
        if size <= wire.SMALL_PAYLOAD:
            return size
        limit = self.client.max_array_bytes
        if min(self.client.version, self.circuit.version) < wire.EXTENDED_HEADER_VERSION:
            limit = wire.SMALL_PAYLOAD
        if elements > pv.elements:
            self.reply_error(header, Eca.BADCOUNT, b"the PV has %d elements" % pv.elements)
        elif size > limit and (header.elements or limit == wire.SMALL_PAYLOAD):
            # With a count of 0 the value may be far smaller than the PV, so the reply decides.
            text = b"%d bytes is over the gateway's limit of %d" % (size, limit)
            self.reply_error(header, Eca.TOLARGE, text)
        else:
            return size
        return 0

    def _drop_tap(self, number: int) -> Tap | None:
        if tap := self.taps.pop(number, None):
            tap.cancel()
            self.client.holdings.count(self.pv, 0, -1)
        return tap

    def _stop_replies(self) -> None:
        if self.open:
            self.open = False
            for number in list(self.taps):
                self._drop_tap(number)
            self.client.detach(self)

    def _release(self) -> None:
        for request in list(self.requests):
            request.finish()
        self.pv.detach(self)


class Tap:
    """One of a channel's subscriptions. It taps a subscription at the IOC, which clients share."""

    __slots__ = ("channel", "interest", "number", "subscription")

    def __init__(self, channel: Channel, number: int, interest: Interest) -> None:
        self.number = number
        self.channel = channel
        self.interest = interest
        self.subscription: Subscription | None = None

    @property
    def client(self) -> ClientCircuit:
        return self.channel.client

    @property
    def cancelled(self) -> bool:
        return self.channel.taps.get(self.number) is not self

    def post(self, event: Header, payload: Payload) -> None:
        head = wire.pack_header(
            Command.EVENT_ADD, event.size, event.dtype, event.elements, event.p1, self.number
        )
        self.client.post_event(self, head, payload)

    def post_error(self, status: int, text: bytes) -> None:
        dtype, elements, _ = self.interest
        request = Header(Command.EVENT_ADD, 16, dtype, elements, self.channel.sid, self.number)
        self.client.post_event(self, wire.error(request, self.channel.cid, status, text), b"")

    def cancel(self) -> None:
        self.client.drop_event(self)
        if self.subscription is not None:
            self.subscription.remove(self)
            self.subscription = None
