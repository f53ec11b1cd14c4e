"""A client's circuit: its life, and what becomes of each message that it sends."""

from __future__ import annotations

import logging
import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from cagw.ca import checks, dbr, wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Header, Payload, ProtocolError
from cagw.gateway.downstream.answers import Answers
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.echo import Echoes
from cagw.gateway.downstream.guard import Guard, Permit
from cagw.gateway.downstream.holdings import Holdings
from cagw.gateway.downstream.metering import MeteredStream
from cagw.gateway.downstream.observer import Observer, Substitute
from cagw.gateway.downstream.opening import Opening
from cagw.gateway.downstream.requests import Read, new_write
from cagw.gateway.downstream.route import Route
from cagw.gateway.downstream.search_replies import SearchReplies
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.relay.records import SERVER_BYTES
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.cache import ReadCache
from cagw.gateway.upstream.pv import Pv
from cagw.policy.pvlist import Rule
from cagw.system.logs import quoted

log = logging.getLogger(__name__)

LEAVING = "leaving"
_MAX_IDENTITY = 511
_MAX_PRIORITY = 99


@dataclass(frozen=True, slots=True)
class Services:
    """What the gateway does for every circuit. A circuit keeps these to itself."""

    answers: Answers
    replies: SearchReplies
    guard: Guard
    echoes: Echoes
    cache: ReadCache | None
    new_opening: Callable[[ClientCircuit, int, bytes], Opening]
    new_route: Callable[[Observer | None], Route]
    # For a circuit whose client has said goodbye, and for one that has lost all its channels.
    leaving_deadlines: Deadlines
    emptied_deadlines: Deadlines
    max_array_bytes: int
    forced_mask: int | None
    on_gone: Callable[[ClientCircuit], None]
    observer: Observer | None = None


class ClientCircuit(MeteredStream):
    """One client's TCP circuit.

    A sid is never given out twice. So a sid up to `last_sid` that is not in `channels` names a
    channel that has gone, which the client may not know yet, while any other sid is a protocol
    error.

    All its channels to one IOC share one `Route`. A route outlives the socket, so the writes of a
    client that has left are still made.
    """

    channels: dict[int, Channel]

    def __init__(
        self, pump: Pump, services: Services, sock: socket.socket, peer: Address, server: Address
    ) -> None:
        super().__init__(pump, sock)
        self._services = services
        self._observer, self._guard, self._echoes = (
            services.observer,
            services.guard,
            services.echoes,
        )
        self.max_array_bytes, self.forced_mask = services.max_array_bytes, services.forced_mask
        self.new_write = services.observer.new_write if services.observer else new_write
        self.peer = peer
        # The address and port that the client connected to.
        self.server, self.port = server
        self.version = wire.MINOR_VERSION
        self.priority = 0
        self.user = self.host = b""
        self.has_searched = False
        # The gateway's own client, which the policy does not bind.
        self.trusted = False
        self.permits: dict[tuple[str, int], Permit] = {}
        self.last_sid = 0
        self.opening: dict[Opening, None] = {}
        self.holdings = Holdings(pump.limits, self.channels)
        self.routes: dict[Address, Route] = {}
        self._full_routes: set[Route] = set()
        self._paused_for: Route | None = None
        self._has_hung_up = self._has_ended_input = False
        self._read_sync: Header | None = None
        self.open_echoes = 0
        # So much of its first input is open requests that the gateway has asked again for it.
        self.repeated_input = 0
        self.substitute: Substitute | None = None
        if services.observer is None and services.cache is None:
            self.allow_shortcut(Read, services.guard, services.echoes.promises)

    def __str__(self) -> str:
        if self.trusted:
            return self.peer.host
        identity = f" ({quoted(self.user + b'@' + self.host)})" if self.user or self.host else ""
        return f"client {self.peer}{identity}"

    def reply(self, head: bytes, payload: Payload = b"") -> None:
        if self._observer:
            self._observer.on_reply(self, head, payload)
        if not self.closed:
            self.send_owed(head, payload)
        elif self.substitute:
            self.substitute.on_reply(head, payload)

    def hand_over(self, substitute: Substitute) -> None:
        """Give up the socket without a word to the client. The open requests run their course."""
        self.substitute = substitute
        self.drop_socket()
        self._services.on_gone(self)

    @property
    def is_handed_over(self) -> bool:
        """Its client is served elsewhere, while the requests that it left here run their course."""
        return self.substitute is not None

    @property
    def has_queue(self) -> bool:
        return any(route.has_queue for route in self.routes.values())

    def reset(self, reason: str) -> None:
        """Unlike a close, it drops the requests that still wait."""
        for route in self.routes.values():
            route.discard()
        if self.substitute:
            self.substitute.on_reset()
        self.abort(reason)

    def waiting_sync(self) -> bytes:
        return wire.pack_header(*self._read_sync._replace(size=0)) if self._read_sync else b""

    def route_to(self, ioc: Address) -> Route:
        if ioc not in self.routes:
            self.routes[ioc] = self._services.new_route(self._observer)
        return self.routes[ioc]

    def cut_off(self, ioc: Address) -> None:
        """One of that IOC's circuits, which this client has written to, is lost. Others are not.

        No write may be made after an earlier one was lost, such as a start after its parameters.
        So the client loses all its channels to the IOC, as it would with a circuit of its own.
        """

        def lose_channels() -> Chore:
            for channel in list(self.channels.values()):
                if channel.open and channel.is_cut_off:
                    channel.on_lost()
                yield

        if (route := self.routes[ioc]).is_busy:
            route.last_cut_sid = self.last_sid
            self.pump.gradually(lose_channels())

    def note_loss(self) -> None:
        """A circuit whose IOCs have all gone is closed, as theirs would have been.

        libca closes it by itself. caproto's client searches again only when a circuit closes.
        """
        if not (self.channels or self.opening or self.has_searched or self.trusted):
            self._services.emptied_deadlines.set(self, partial(self.close, "its IOCs have gone"))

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

    def pause_for(self, route: Route) -> bool:
        """TCP holds a long run of reads more cheaply than the route's queue would."""
        if route.is_streaming and not self._has_hung_up:
            self._paused_for = route
            self.stall()
        return self.stalled

    def on_hang_up(self) -> None:
        if self._paused_for is None:
            super().on_hang_up()
        else:  # the writes that it left behind its reads are still to be made
            self._has_hung_up, self._paused_for = True, None
            self._resume_if_clear()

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
        super().check(seconds)

    def on_end_of_input(self, reason: str) -> None:
        """As at an IOC, the close shows that its writes have been taken. libca waits for it."""
        if not self._has_ended_input:
            self._has_ended_input = True
            self._services.replies.on_closing(self.peer.host)
        busy = {route for route in self.routes.values() if route.is_busy}

        def on_confirmed(route: Route) -> None:
            busy.discard(route)
            if not busy and self._services.leaving_deadlines.cancel(self):
                self.close(reason)

        if not busy:
            self.close(reason)
            return
        if all(route.is_late for route in busy):
            self.abort(reason)
            return
        self.hold(LEAVING, output=False)
        self._services.leaving_deadlines.set(self, partial(self.abort, reason))
        self.pump.gradually(self.close_channels())
        for route in list(busy):
            route.confirm(partial(self.pump.soon, partial(on_confirmed, route)))

    def drop_socket(self) -> None:
        super().drop_socket()
        self._forget_unread()
        if self._has_ended_input:
            self._has_ended_input = False
            self._services.replies.on_closed(self.peer.host)

    def on_closed(self, reason: str, at_fault: bool) -> None:
        if at_fault:
            text = "%s: %s; closing its circuit"
            self.pump.meters.overload(Overload.badClientMessages, text, self, reason)
        else:
            log.debug("%s has left: %s", self, reason)
        self._services.on_gone(self)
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
        if header.size > (room := min(room, self.max_array_bytes)):
            raise ProtocolError(f"a message of {header.size} bytes is over the limit of {room}")
        return header.p1 in self.channels

    def on_message(self, header: Header, payload: Payload) -> None:
        if not self.trusted:
            self.count_request()
        if self._observer:
            self._observer.on_request(self, header, payload)
        match header.command:
            case Command.READ_NOTIFY | Command.READ:
                checks.check_type(header)
                if channel := self._ordered_channel(header):
                    channel.read(header, self._services.cache)
            case Command.WRITE | Command.WRITE_NOTIFY:
                value = checks.checked_value(header, payload)
                if channel := self._ordered_channel(header):
                    channel.write(header, value)
            case Command.EVENT_ADD:
                mask = checks.checked_mask(payload)
                checks.check_type(header)
                if channel := self._channel(header):
                    channel.subscribe(header, mask)
            case Command.EVENT_CANCEL:
                if channel := self._channel(header):
                    channel.unsubscribe(header)
            case Command.CREATE_CHAN:
                self._on_create(header, wire.text_of(payload))
            case Command.CLEAR_CHANNEL:
                if channel := self._channel(header):
                    channel.close()
                self.reply(wire.pack_header(*header._replace(size=0)))
            case Command.SEARCH:
                self.has_searched = True
                self._services.answers.on_stream_search(self, header, wire.text_of(payload))
            case Command.ECHO:
                self._echoes.on_request(self, header, payload)
            case Command.EVENTS_OFF | Command.EVENTS_ON:
                self.set_events_on(header.command == Command.EVENTS_ON)
            case Command.READ_SYNC:
                self._read_sync = header
                self.stall()
                self.resume_soon()
            case Command.VERSION:
                if header.dtype > _MAX_PRIORITY:
                    raise ProtocolError(f"priority {header.dtype} is over {_MAX_PRIORITY}")
                self.priority = header.dtype
                self._set_version(header.elements)
            case Command.CLIENT_NAME | Command.HOST_NAME:
                self._identify(header, wire.text_of(payload))
            case _:
                raise ProtocolError(f"{header.command} is not a command that a client sends")

    def open_channel(self, cid: int, name: bytes) -> None:
        """It ends in `connect`, in `send_back` or in a refusal."""
        self._services.new_opening(self, cid, name).start()

    def send_back(self, cid: int) -> None:
        """Answer a request for a channel so that the client searches again."""
        # To an observer, as in the pair's journal, only a refusal ends a request unanswered.
        if self._observer:
            self._observer.on_reply(self, wire.message(Command.CREATE_CH_FAIL, 0, 0, cid), b"")
        self.reply(wire.message(Command.SERVER_DISCONN, 0, 0, cid))
        self.note_loss()

    def connect(self, cid: int, name: bytes, rule: Rule, pv: Pv) -> None:
        if obstacle := self.holdings.obstacle_to_use(pv):
            self.expel(obstacle)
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
        permit = self._guard.permit(self, rule, pv)
        channel = self.channels[sid] = Channel(self, name, rule, permit, pv, route, cid, sid)
        self.holdings.count(pv, 1, 0)
        pv.attach(channel)
        return channel

    def detach(self, channel: Channel) -> None:
        del self.channels[channel.sid]
        self.holdings.count(channel.pv, -1, 0)

    def expel(self, limit: str) -> None:
        text = "%s: it asks for more than %s; closing its circuit. Repair it, or raise that limit"
        self.pump.meters.overload(Overload.greedyClients, text, self, limit)
        self.close("it went over a limit")

    def _forget_unread(self) -> None:
        """Its reads may be waiting for that, with writes behind them."""
        if self.unread:
            self.unread = 0
            for route in self.routes.values():
                route.wake()

    def _channel(self, header: Header) -> Channel | None:
        """None for a channel that has gone: the client may not have heard yet."""
        channel = self.channels.get(header.p1)
        if channel is None and not 0 < header.p1 <= self.last_sid:
            raise ProtocolError(f"command {header.command} names an unknown channel, {header.p1}")
        if channel and self._guard.is_reviewing and not self._guard.review(channel):
            return None
        return channel

    def _ordered_channel(self, header: Header) -> Channel | None:
        """For a read or a write, which must not overtake what an echo has promised."""
        if (channel := self._channel(header)) and self._echoes.promises:
            self._echoes.keep_order(channel)
        return channel

    def _on_create(self, header: Header, name: bytes) -> None:
        self._set_version(header.p2)
        self._services.emptied_deadlines.cancel(self)
        if obstacle := self.holdings.obstacle_to_channel(len(self.channels) + len(self.opening)):
            self.expel(obstacle)
            return
        if self.last_sid + len(self.opening) >= wire.MAX_ID - 1:
            raise ProtocolError("it has used every channel id")
        self.open_channel(header.p1, name[: wire.MAX_NAME + 1])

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
        if self.substitute:
            self.substitute.on_progress()
        if self._holds or (self._paused_for and self._paused_for.is_streaming):
            return
        self._paused_for = None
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
