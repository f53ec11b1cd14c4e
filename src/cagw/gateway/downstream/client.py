"""A client's circuit: checks each request, and keeps its channels."""

from __future__ import annotations

import logging
import socket
from functools import partial
from typing import TYPE_CHECKING

from cagw.ca import checks, dbr, wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Header, Payload, ProtocolError
from cagw.gateway.downstream.channel import SERVER_BYTES, Channel, Tap
from cagw.gateway.downstream.echo import Echo
from cagw.gateway.downstream.guard import Permit
from cagw.gateway.downstream.holdings import Holdings
from cagw.gateway.downstream.metering import MeteredStream
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.downstream.opening import Opening
from cagw.gateway.downstream.requests import PutCallback, Read, Subscribe, Write, subscribe_at_once
from cagw.gateway.downstream.route import Route
from cagw.gateway.loop.pump import Chore
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.pv import Pv
from cagw.gateway.upstream.subscription import Interest, shared_interest
from cagw.policy.pvlist import Rule
from cagw.system.logs import quoted

if TYPE_CHECKING:
    from cagw.gateway.downstream.clients import Clients

log = logging.getLogger(__name__)

LEAVING = "leaving"
_MAX_IDENTITY = 511
_MAX_PRIORITY = 99
_VALUE_AND_ALARM = wire.VALUE_EVENTS | wire.ALARM_EVENTS


class ClientCircuit(MeteredStream):
    """One client's TCP circuit.

    A sid is never given out twice. So a sid up to `last_sid` that is not in `channels` names a
    channel that has gone, which the client may not know yet, while any other sid is a protocol
    error.

    All its channels to one IOC share one `Route`. A route outlives the socket, so the writes of a
    client that has left are still made.
    """

    def __init__(
        self, clients: Clients, sock: socket.socket, peer: Address, port: int, server: str = ""
    ) -> None:
        super().__init__(clients.pump, sock)
        self.clients = clients
        self.peer = peer
        self.port = port
        # The address that the client connected to.
        self.server = server
        self.version = wire.MINOR_VERSION
        self.priority = 0
        self.user = self.host = b""
        self.has_searched = False
        # The gateway's own client, which the policy does not bind.
        self.trusted = False
        self.permits: dict[tuple[str, int], Permit] = {}
        self.last_sid = 0
        self.channels: dict[int, Channel] = {}
        self.opening: dict[Opening, None] = {}
        self.holdings = Holdings(clients.pump.limits)
        self.routes: dict[Address, Route] = {}
        # For each route that has been cut off, the last sid that had been given out by then.
        self._cuts: dict[Route, int] = {}
        self._full_routes: set[Route] = set()
        self._has_ended_input = False
        self._read_sync: Header | None = None
        self.open_echoes = 0
        # So much of its first input is open requests that the gateway has asked again for it.
        self.repeated_input = 0
        self.observers: tuple[Observer, ...] = ()

    def __str__(self) -> str:
        if self.trusted:
            return self.peer.host
        identity = f" ({quoted(self.user + b'@' + self.host)})" if self.user or self.host else ""
        return f"client {self.peer}{identity}"

    def reply(self, head: bytes, payload: Payload = b"") -> None:
        for observer in self.observers:
            observer.on_reply(head, payload)
        if not self.closed:
            self.send_owed(head, payload)

    def drop_observer(self, observer: Observer) -> None:
        self.observers = tuple(each for each in self.observers if each is not observer)

    @property
    def is_handed_over(self) -> bool:
        """Its client is served elsewhere, while the requests that it left here run their course."""
        return any(observer.takes_replies for observer in self.observers)

    @property
    def may_be_copied(self) -> bool:
        """Not while it is held, or has input left that is no part of its stream."""
        return not (self._holds or self.is_skipping) and self.consumed >= self.repeated_input

    @property
    def is_too_large_to_copy(self) -> bool:
        """Its state is copied in one step, which must not cost either node its health."""
        return len(self.channels) > self.pump.limits.max_moved_channels

    @property
    def has_queue(self) -> bool:
        return any(route.has_queue for route in self.routes.values())

    def reset(self, reason: str) -> None:
        """Unlike a close, it drops the requests that still wait."""
        for route in self.routes.values():
            route.discard()
        for observer in self.observers:
            observer.on_reset()
        self.abort(reason)

    def waiting_sync(self) -> bytes:
        return wire.pack_header(*self._read_sync._replace(size=0)) if self._read_sync else b""

    def route_to(self, ioc: Address) -> Route:
        return self.routes.get(ioc) or self.routes.setdefault(ioc, Route(self.pump))

    def cut_off(self, ioc: Address) -> None:
        """One of that IOC's circuits, which this client has written to, is lost. Others are not.

        No write may be made after an earlier one was lost, such as a start after its parameters.
        So the client loses all its channels to the IOC, as it would with a circuit of its own.
        """

        def lose_channels() -> Chore:
            for channel in list(self.channels.values()):
                if channel.open and self.is_cut_off(channel):
                    channel.on_lost()
                yield

        if (route := self.routes[ioc]).is_busy:
            self._cuts[route] = self.last_sid
            self.pump.gradually(lose_channels())

    def is_cut_off(self, channel: Channel) -> bool:
        return channel.sid <= self._cuts.get(channel.route, 0)

    @property
    def owes_too_much(self) -> bool:
        return (
            super().owes_too_much
            or self.open_echoes * SERVER_BYTES > self.max_open_bytes
            or any(route.holds_client for route in self._full_routes)
        )

    def on_full_route(self, route: Route) -> None:
        self._full_routes.add(route)
        self.check_debt()

    def on_congestion(self) -> None:
        if not self.congested:
            self._forget_unread()
        super().on_congestion()

    def check(self, seconds: float) -> None:
        for route in list(self._full_routes):
            if not route.is_full:
                self._full_routes.remove(route)
            elif route.is_overdrawn and len(self.routes) > 1:
                # Its requests to other IOCs now wait too, which a hung IOC is not worth.
                route.probe()
        if self._read_sync:
            self._resume_soon()
        super().check(seconds)

    def on_end_of_input(self, reason: str) -> None:
        """As at an IOC, the close shows that its writes have been taken. libca waits for it."""
        if not self._has_ended_input:
            self._has_ended_input = True
            self.clients.answers.replies.on_closing(self.peer.host)
        busy = {route for route in self.routes.values() if route.is_busy}

        def on_confirmed(route: Route) -> None:
            busy.discard(route)
            if not busy and self.clients.echo_deadlines.cancel(self):
                self.close(reason)

        if not busy:
            self.close(reason)
            return
        if all(route.is_late for route in busy):
            self.abort(reason)
            return
        self.hold(LEAVING, output=False)
        self.clients.echo_deadlines.set(self, partial(self.abort, reason))
        self.pump.gradually(self.close_channels())
        for route in list(busy):
            route.confirm(partial(self.pump.soon, partial(on_confirmed, route)))

    def drop_socket(self) -> None:
        super().drop_socket()
        self._forget_unread()
        if self._has_ended_input:
            self._has_ended_input = False
            self.clients.answers.replies.on_closed(self.peer.host)

    def on_closed(self, reason: str, at_fault: bool) -> None:
        if at_fault:
            text = "%s: %s; closing its circuit"
            self.pump.meters.overload(Overload.badClientMessages, text, self, reason)
        else:
            log.debug("%s has left: %s", self, reason)
        self.clients.circuits.discard(self)
        if self.has_queue:
            self.clients.departed.add(self)
        self.clients.on_change(self, False)
        self.pump.gradually(self.close_channels())

    def close_channels(self) -> Chore:
        self.opening.clear()
        for channel in list(self.channels.values()):
            channel.close()
            yield

    def admit_large(self, header: Header) -> bool:
        room = wire.SMALL_PAYLOAD
        if header.command in (Command.WRITE, Command.WRITE_NOTIFY):
            checks.check_type(header)
            # A write may cross the news that its channel is gone, and is then dropped.
            channel = self._channel(header)
            elements = channel.pv.elements if channel else header.elements
            room = max(room, wire.aligned(dbr.size_of(header.dtype, elements)))
        if header.size > (room := min(room, self.clients.max_array_bytes)):
            raise ProtocolError(f"a message of {header.size} bytes is over the limit of {room}")
        return header.p1 in self.channels

    def on_message(self, header: Header, payload: Payload) -> None:
        for observer in self.observers:
            observer.on_request(header, payload)
        if not self.trusted:
            self.count_request()
        match header.command:
            case Command.READ_NOTIFY | Command.READ:
                checks.check_type(header)
                if (channel := self._channel(header)) and (size := self._size(channel, header)):
                    if self.clients.early_echoes.promises:
                        self.clients.early_echoes.keep_order(channel)
                    channel.route.submit(Read(channel, header, size))
            case Command.WRITE | Command.WRITE_NOTIFY:
                self._put(header, checks.checked_value(header, payload))
            case Command.EVENT_ADD:
                self._subscribe(header, checks.checked_mask(payload))
            case Command.EVENT_CANCEL:
                self._unsubscribe(header)
            case Command.CREATE_CHAN:
                self._open(header, wire.text_of(payload))
            case Command.CLEAR_CHANNEL:
                if channel := self._channel(header):
                    channel.close()
                self.reply(wire.pack_header(*header._replace(size=0)))
            case Command.SEARCH:
                self.has_searched = True
                self.clients.answers.on_stream_search(self, header, wire.text_of(payload))
            case Command.ECHO:
                Echo(self, header, payload)
            case Command.EVENTS_OFF | Command.EVENTS_ON:
                self.set_events_on(header.command == Command.EVENTS_ON)
            case Command.READ_SYNC:
                self._read_sync = header
                self.stall()
                self._resume_soon()
            case Command.VERSION:
                if header.dtype > _MAX_PRIORITY:
                    raise ProtocolError(f"priority {header.dtype} is over {_MAX_PRIORITY}")
                self.priority = header.dtype
                self._set_version(header.elements)
            case Command.CLIENT_NAME | Command.HOST_NAME:
                self._identify(header, wire.text_of(payload))
            case _:
                raise ProtocolError(f"{header.command} is not a command that a client sends")

    def connect(self, cid: int, name: bytes, rule: Rule, pv: Pv) -> None:
        if obstacle := self.holdings.obstacle_to_use(pv):
            self._expel(obstacle)
            return
        self.last_sid += 1
        channel = self.attach(cid, self.last_sid, name, rule, pv)
        channel.send_rights()
        elements = pv.elements
        if self.version < wire.EXTENDED_HEADER_VERSION:
            elements = min(elements, 0xFFFE)
        self.reply(wire.pack_header(Command.CREATE_CHAN, 0, pv.dtype, elements, cid, channel.sid))

    def attach(self, cid: int, sid: int, name: bytes, rule: Rule, pv: Pv) -> Channel:
        route = self.route_to(pv.connection().address)
        channel = self.channels[sid] = Channel(self, name, rule, pv, route, cid, sid)
        self.holdings.count_channel(pv, 1)
        pv.attach(channel)
        return channel

    def detach(self, channel: Channel) -> None:
        del self.channels[channel.sid]
        for number in list(channel.taps):
            self._drop_tap(channel, number)
        self.holdings.count_channel(channel.pv, -1)

    def start_tap(self, channel: Channel, number: int, interest: Interest) -> None:
        """It replaces any that has the same number."""
        if number in channel.taps:
            self._drop_tap(channel, number)
        forced, mask = self.clients.mask, interest.mask
        if forced and mask & _VALUE_AND_ALARM and not (self.trusted or channel.pv.is_own):
            interest = interest._replace(mask=mask & ~_VALUE_AND_ALARM | forced)
        # A refused subscription is recorded all the same, because its client will cancel it.
        tap = channel.taps[number] = Tap(channel, number, interest)
        self.holdings.count_subscription(channel.pv, 1)
        if subscribe_at_once(tap):
            return
        header = Header(
            Command.EVENT_ADD, 16, interest.dtype, interest.elements, channel.sid, number
        )
        if size := self._size(channel, header):
            channel.route.submit(Subscribe(tap, header, size))

    def _forget_unread(self) -> None:
        """Its reads may be waiting for that, with writes behind them."""
        if self.unread:
            self.unread = 0
            for route in self.routes.values():
                route.wake()

    def _drop_tap(self, channel: Channel, number: int) -> Tap | None:
        if tap := channel.taps.pop(number, None):
            tap.cancel()
            self.holdings.count_subscription(channel.pv, -1)
        return tap

    def _channel(self, header: Header) -> Channel | None:
        """None for a channel that has gone: the client may not have heard yet."""
        channel = self.channels.get(header.p1)
        if channel is None and not 0 < header.p1 <= self.last_sid:
            raise ProtocolError(f"command {header.command} names an unknown channel, {header.p1}")
        if channel and self.clients.guard.is_reviewing and not self.clients.guard.review(channel):
            return None
        return channel

    def _size(self, channel: Channel, header: Header) -> int:
        """The most bytes that this request can move, or 0 after refusing it."""
        pv = channel.pv
        elements = header.elements
        if header.command not in (Command.WRITE, Command.WRITE_NOTIFY):
            elements = elements or pv.elements
        size = dbr.size_of(header.dtype, max(elements, 1))
        if size <= wire.SMALL_PAYLOAD:
            return size
        limit = self.clients.max_array_bytes
        if min(self.version, pv.connection().version) < wire.EXTENDED_HEADER_VERSION:
            limit = wire.SMALL_PAYLOAD
        if elements > pv.elements:
            channel.reply_error(header, Eca.BADCOUNT, b"the PV has %d elements" % pv.elements)
        elif size > limit and (header.elements or limit == wire.SMALL_PAYLOAD):
            # With a count of 0 the value may be far smaller than the PV, so the reply decides.
            text = b"%d bytes is over the gateway's limit of %d" % (size, limit)
            channel.reply_error(header, Eca.TOLARGE, text)
        else:
            return size
        return 0

    def _put(self, header: Header, value: Payload) -> None:
        if (channel := self._channel(header)) and self._size(channel, header):
            for observer in self.observers:
                observer.before_write(channel)
            if self.clients.early_echoes.promises:
                self.clients.early_echoes.keep_order(channel)
            channel.pv.connection().writers.add(self)
            if header.command == Command.WRITE:
                channel.route.submit(Write(channel, header, 0, value))
            else:
                channel.route.submit(PutCallback(channel, header, value))

    def _subscribe(self, header: Header, mask: int) -> None:
        checks.check_type(header)
        channel = self._channel(header)
        if channel is None:
            return
        if obstacle := self.holdings.obstacle_to_subscription(channel.pv):
            self._expel(obstacle)
        else:
            self.start_tap(channel, header.p2, shared_interest(header.dtype, header.elements, mask))

    def _expel(self, limit: str) -> None:
        text = "%s: it wants more than %s; closing its circuit"
        self.pump.meters.overload(Overload.greedyClients, text, self, limit)
        self.close("it wanted too much")

    def _unsubscribe(self, header: Header) -> None:
        channel = self._channel(header)
        if channel is None:
            return
        if tap := self._drop_tap(channel, header.p2):
            dtype, elements, _ = tap.interest
            self.reply(wire.message(Command.EVENT_ADD, dtype, elements, channel.sid, tap.number))
        else:
            channel.reply_error(header, Eca.BADMONID, channel.name)

    def _open(self, header: Header, name: bytes) -> None:
        self._set_version(header.p2)
        self.clients.emptied_deadlines.cancel(self)
        if obstacle := self.holdings.obstacle_to_channel(len(self.channels) + len(self.opening)):
            self._expel(obstacle)
            return
        if self.last_sid + len(self.opening) >= wire.MAX_ID - 1:
            raise ProtocolError("it has used every channel id")
        Opening(self, header.p1, name[: wire.MAX_NAME + 1]).start()

    def _set_version(self, version: int) -> None:
        if version < wire.OLDEST_VERSION:
            raise ProtocolError(f"protocol 4.{version} is older than 4.{wire.OLDEST_VERSION}")
        self.version = version

    def _identify(self, header: Header, name: bytes) -> None:
        if len(name) > _MAX_IDENTITY:
            raise ProtocolError(f"a user or host name is over {_MAX_IDENTITY} bytes")
        if self.channels or self.opening:
            text = b"user and host cannot change once there are channels"
            self.reply(wire.error(header, wire.MAX_ID, Eca.INTERNAL, text))
            return
        self.permits.clear()
        if header.command == Command.CLIENT_NAME:
            self.user = name
        else:
            self.host = name

    def _resume_if_clear(self) -> None:
        for observer in self.observers:
            observer.on_progress()
        if self._holds:
            return
        if self._read_sync is not None:
            reads = [
                request
                for channel in self.channels.values()
                for request in channel.requests
                if request.header.command in (Command.READ, Command.READ_NOTIFY)
            ]
            if not all(read.channel.route.is_late for read in reads):
                return
            # After the sync, an old client would take a late reply for that to a newer read.
            for read in reads:
                if read.header.command == Command.READ:
                    read.finish()
            self.reply(wire.pack_header(*self._read_sync._replace(size=0)))
            self._read_sync = None
        super()._resume_if_clear()
