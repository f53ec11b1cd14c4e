"""A circuit to an IOC. It is shared by every client, so it hands out all ids itself."""

import logging
import socket
from collections.abc import Callable
from enum import StrEnum
from itertools import takewhile
from time import monotonic
from typing import TYPE_CHECKING, Protocol
from weakref import WeakSet

from cagw.ca import dbr, wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Header, Payload, ProtocolError
from cagw.gateway.loop.meters import Meters
from cagw.gateway.loop.pump import Chore
from cagw.gateway.net.stream import Stream
from cagw.gateway.relay.records import RequestRecord
from cagw.gateway.relay.shortcuts import IocEnd
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.fences import Fences, OnPassed
from cagw.gateway.upstream.subscription import Feed
from cagw.system.logs import quoted

if TYPE_CHECKING:
    from cagw.gateway.upstream.iocs import Iocs

log = logging.getLogger(__name__)

ECHO_PATIENCE = 5.0
# For a server that has not said: old enough that it is never sent a count of 0.
ASSUMED_VERSION = 11
_MANY_FENCES = 10_000
_REPEAT_ECHO_SECONDS = 0.25


class Lane(StrEnum):
    """What a circuit to an IOC carries. Traffic that would harm other clients has its own."""

    ORDINARY = ""
    # Scalars would queue behind them.
    ARRAYS = "large arrays"
    # The portable server (pcas) drops the circuit over one, where an IOC serves it.
    LONG_NAMES = "long names"
    # A put-callback to a PV that has one open. pcas may stop reading until the first completes.
    RIVAL_PUTS = "rival put-callbacks"
    # One client's writes, on a circuit that can go on at the other node of a pair.
    WRITES = "one client's writes"


class Holder(Protocol):
    """Whatever has a channel at the IOC."""

    def on_rights(self, rights: int) -> None: ...
    def on_created(self, sid: int, dtype: int, elements: int) -> None: ...
    def on_write_error(self, request: Header, status: int, text: bytes) -> None: ...
    def on_lost(self) -> None: ...


class Awaiting(Protocol):
    """A request that the IOC has yet to answer. It is a `RequestRecord`."""

    ioid: int
    asked_at: float

    def on_overdue(self, seconds: float) -> None: ...
    def on_reply(self, header: Header, payload: Payload) -> None: ...
    def on_error(self, status: int, text: bytes) -> None: ...


class Writer(Protocol):
    """A client that has sent writes by this circuit."""

    def cut_off(self, ioc: Address) -> None: ...


class IocCircuit(Stream, IocEnd):
    """One TCP circuit to an IOC.

    Its three tables lead from the ids that it has given out to whoever awaits the IOC's answers. An
    answer to any other id has crossed a cancellation, and is ignored.

    When it closes, every channel is told of its loss and every fence passes, a few in each pass.
    """

    meters: Meters
    subscriptions: dict[int, Feed]
    requests: dict[int, Awaiting]

    def __init__(self, iocs: "Iocs", sock: socket.socket, address: Address, lane: Lane) -> None:
        super().__init__(iocs.pump, sock)
        self.address = address
        self.lane = lane
        self.is_name_server = False
        self.version = ASSUMED_VERSION
        self.channels: dict[int, Holder] = {}
        # The clients that may lose a write with it.
        self.writers: WeakSet[Writer] = WeakSet()
        self._iocs = iocs
        self._fences = Fences()
        self._awaiting_room: dict[Callable[[], None], None] = {}
        self.heard_at = self._echoed = monotonic()
        # Since when it owes a sign of life, and how much output it had acknowledged by then.
        self._probed: float | None = self.heard_at
        self._received_when_probed = 0
        self._acknowledged = 0
        # How far it had got when it last took output or answered an echo, and when that was.
        self._taken = 0, self.heard_at

    def greet(self) -> None:
        self.send(self._iocs.greeting + self._fences.add())

    @property
    def has_spoken(self) -> bool:
        return self.received > 0

    @property
    def awaits_fence(self) -> bool:
        return bool(self._fences)

    def beside(self, lane: Lane) -> "IocCircuit | None":
        """Another circuit to the same server, or this one if the server takes no more."""
        return self._iocs.beside(self, lane)

    def create_channel(self, holder: Holder, name: bytes) -> int:
        cid = self.new_id(self.channels)
        self.channels[cid] = holder
        self.send(wire.message(Command.CREATE_CHAN, 0, 0, cid, wire.MINOR_VERSION, name + b"\0"))
        return cid

    def clear_channel(self, cid: int, sid: int | None) -> None:
        """A channel without a sid is cleared when the IOC reports it created."""
        if self.channels.pop(cid, None) is not None and sid is not None:
            self.send(wire.message(Command.CLEAR_CHANNEL, 0, 0, sid, cid))

    def ask(
        self,
        request: Awaiting,
        command: int,
        sid: int,
        dtype: int,
        elements: int,
        payload: Payload = b"",
    ) -> None:
        assert isinstance(request, RequestRecord)
        self.await_answer(request)
        head = wire.pack_header(command, len(payload), dtype, elements, sid, request.ioid)
        self.send_parts(head, payload)

    def subscribe(self, subscription: Feed, sid: int) -> int:
        number = self.new_id(self.subscriptions)
        self.subscriptions[number] = subscription
        dtype, elements, mask = subscription.interest
        head = wire.pack_header(Command.EVENT_ADD, 16, dtype, elements, sid, number)
        self.send(head + wire.mask_payload(mask))
        return number

    def unsubscribe(self, number: int, sid: int | None) -> None:
        """Without a sid, the end of its channel ends it."""
        dtype, elements, _ = self.subscriptions.pop(number).interest
        if sid is not None:
            self.send(wire.message(Command.EVENT_CANCEL, dtype, elements, sid, number))

    def fence(self, on_passed: OnPassed | None) -> None:
        """Call back once the IOC has taken all that was sent so far, or the circuit is gone."""
        self._echoed = monotonic()
        self.send(self._fences.add(on_passed))

    def await_room(self, on_room: Callable[[], None]) -> None:
        self._awaiting_room[on_room] = None

    def probe(self, now: float) -> None:
        """Give it up in `ECHO_PATIENCE`, unless it shows a sign of life."""
        self._note_life()
        if self._probed is None:
            self._probed, self._acknowledged = now, self.acknowledged()
            self._received_when_probed = self.received
            self.fence(None)

    def check_alive(self, now: float, echo_period: float) -> None:
        self._note_life()
        is_far_behind = len(self._fences) > _MANY_FENCES
        progress = self._fences.passed if is_far_behind else self.written
        if not (self.congested or is_far_behind) or progress != self._taken[0]:
            self._taken = progress, now
        is_awaited = self._probed is not None or bool(self._fences)
        # A server that has accepted the connection gets as long to speak as libca gives it.
        patience = ECHO_PATIENCE + (echo_period if self.written and not self.has_spoken else 0)
        if now - self._taken[1] > (seconds := self.pump.limits.read_timeout):
            self._give_up(f"it has taken no input for {seconds} s (-read_timeout)")
        elif self._probed is not None and now - self._probed > patience:
            if self._is_taking_output():
                self._probed = now
            else:
                self._give_up(f"no answer to an echo in {patience:g} s")
        elif is_awaited and now - self._echoed > _REPEAT_ECHO_SECONDS and not self.congested:
            self.fence(None)
        if self._probed is None and now - self.heard_at > echo_period:
            if self.channels or self.is_name_server:
                self.probe(now)
            else:
                self.writers.clear()
                self.close("no longer needed")

    def expire_requests(self, now: float) -> Chore:
        """`requests` is in the order in which they were asked."""
        seconds = self.pump.limits.read_timeout
        overdue = takewhile(lambda it: it.asked_at <= now - seconds, self.requests.values())
        for request in list(overdue):
            if self.requests.get(request.ioid) is request:
                request.on_overdue(seconds)
            yield

    def forgive_silence(self, now: float) -> None:
        if self._probed is not None:
            self._probed = now

    def on_first_input(self) -> None:
        if self.address.port:
            log.info("%s: connected", self)

    def admit_large(self, header: Header) -> bool:
        limit = self._iocs.max_array_bytes
        if header.size <= limit:
            return True
        if not is_large(header.dtype, header.elements) or header.size != wire.aligned(
            dbr.size_of(header.dtype, header.elements)
        ):
            raise ProtocolError(f"a message claims {header.size} bytes, but is not an array")
        text = b"%d bytes is over the gateway's limit of %d" % (header.size, limit)
        self._on_error(header._replace(p2=Eca.TOLARGE), header, text)
        return False

    def on_message(self, header: Header, payload: Payload) -> None:
        self.meters.other_ioc_messages += header.command != Command.EVENT_ADD
        # An unknown id is no fault: an answer may cross the cancellation of its request.
        match header.command:
            case Command.EVENT_ADD:
                if subscription := self.subscriptions.get(header.p2):
                    self.meters.ioc_events += 1
                    self.meters.posts += len(subscription.taps)
                    for sample in self.meters.samples:
                        sample.count_event(subscription, header.size)
                    subscription.on_event(header, payload)
            case Command.READ_NOTIFY | Command.WRITE_NOTIFY | Command.READ:
                if request := self.requests.pop(header.p2, None):
                    request.on_reply(header, payload)
            case Command.ACCESS_RIGHTS:
                if holder := self.channels.get(header.p1):
                    holder.on_rights(header.p2)
            case Command.CREATE_CHAN:
                self._on_created(header)
            case Command.CREATE_CH_FAIL | Command.SERVER_DISCONN:
                self._on_channel_lost(header.p1)
            case Command.ERROR:
                self._on_error(header, *wire.parse_error(payload))
            case Command.ECHO:
                for on_passed in self._fences.on_reply(header):
                    self.pump.soon(on_passed)
            case Command.VERSION:
                before, self.version = self.version, header.elements or self.version
                if self.is_name_server and self.version != before:
                    self._iocs.on_name_server()
            case Command.SEARCH:
                self._iocs.on_search_reply(header, self.address)
            case (
                Command.CLEAR_CHANNEL | Command.EVENT_CANCEL | Command.NOT_FOUND | Command.READ_SYNC
            ):
                pass
            case _:
                raise ProtocolError(f"{header.command} is not a command that a server sends")

    def on_congestion(self) -> None:
        if not self.congested:
            self._release_waiting()

    def on_closed(self, reason: str, at_fault: bool) -> None:
        self._iocs.forget(self)
        self.meters.overloads[Overload.badIocMessages] += at_fault
        if not self.has_spoken:
            log.warning("%s: cannot connect: %s", self, reason)
        elif self.channels or at_fault:
            log.warning("%s: circuit lost with %d channels: %s", self, len(self.channels), reason)
        if self._iocs.has_circuit(self.address):
            for client in list(self.writers):
                client.cut_off(self.address)
        self.pump.gradually(self._let_go())

    def __str__(self) -> str:
        return f"IOC {self.address}" + (f" ({self.lane})" if self.lane else "")

    def _note_life(self) -> None:
        if self.received > self._received_when_probed:
            self._probed = None

    def _is_taking_output(self) -> bool:
        """On a slow link an echo waits behind a large write, while the IOC is well."""
        before, self._acknowledged = self._acknowledged, self.acknowledged()
        return before < self._acknowledged < self.written

    def _give_up(self, reason: str) -> None:
        self.meters.overloads[Overload.hungIocs] += 1
        self.abort(reason)

    def _let_go(self) -> Chore:
        """Until it hears, a holder goes on as if the loss had not been noticed."""
        for cid in list(self.channels):
            self._on_channel_lost(cid)
            yield
        for on_passed in self._fences.on_closed():
            self.pump.soon(on_passed)
            yield
        self._release_waiting()

    def _release_waiting(self) -> None:
        for on_room in self._awaiting_room:
            self.pump.soon(on_room)
        self._awaiting_room.clear()

    def _on_created(self, header: Header) -> None:
        holder = self.channels.get(header.p1)
        if holder is None:
            self.send(wire.message(Command.CLEAR_CHANNEL, 0, 0, header.p2, header.p1))
        else:
            holder.on_created(header.p2, header.dtype, header.elements)

    def _on_channel_lost(self, cid: int) -> None:
        if holder := self.channels.pop(cid, None):
            holder.on_lost()

    def _on_error(self, header: Header, request: Header, text: bytes) -> None:
        status = header.p2
        match request.command:
            case Command.READ_NOTIFY | Command.WRITE_NOTIFY | Command.READ:
                if awaiting := self.requests.pop(request.p2, None):
                    awaiting.on_error(status, text)
            case Command.EVENT_ADD:
                if subscription := self.subscriptions.get(request.p2):
                    subscription.on_error(status, text)
            case Command.WRITE:
                if holder := self.channels.get(header.p1):
                    holder.on_write_error(request, status, text)
            case Command.CREATE_CHAN:
                self._on_channel_lost(request.p1)
            case _:
                log.warning(
                    "%s: error %d for command %d: %s", self, status, request.command, quoted(text)
                )


def is_large(dtype: int, elements: int) -> bool:
    return dtype < dbr.TYPE_COUNT and dbr.size_of(dtype, elements) > wire.SMALL_PAYLOAD
