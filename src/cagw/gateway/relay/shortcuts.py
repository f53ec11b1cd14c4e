"""The messages that need no decision: small updates, and plain reads and writes with their replies.

Each is copied from the input to the output as it stands, and then its ids are overwritten. The
fields of a header are at these offsets:

    0 command    2 size of the payload    4 DBR type    6 elements    8 p1    12 p2
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import dbr, wire
from cagw.gateway.relay import framing, records
from cagw.gateway.relay.framing import Framer
from cagw.gateway.relay.octets import set32, text, u16, u32

if TYPE_CHECKING:
    import socket
    from collections.abc import Container
    from typing import Any

    from cagw.gateway.relay.records import ChannelRecord, RequestRecord

_EVENT_ADD, _READ_NOTIFY = wire.Command.EVENT_ADD, wire.Command.READ_NOTIFY
_WRITE = wire.Command.WRITE
_READ_ACCESS, _WRITE_ACCESS = wire.READ_ACCESS, wire.WRITE_ACCESS
_SMALL_PAYLOAD, _COUNT_ZERO_VERSION = wire.SMALL_PAYLOAD, wire.COUNT_ZERO_VERSION
_TYPE_COUNT, _STRING, _LAST_ID = dbr.TYPE_COUNT, dbr.STRING, wire.MAX_ID - 1
_VALUE_OFFSET, _VALUE_SIZE = tuple(dbr.VALUE_OFFSET), tuple(dbr.VALUE_SIZE)
_STRING_BYTES, _ZEROS = dbr.STRING_BYTES, bytes(dbr.STRING_BYTES)
_REQUEST_BYTES = records.REQUEST_BYTES
# Set in a payload size that is large, extended or misaligned.
_UNUSUAL_SIZE = 0xC007
# Each client gets a copy of an event. Beyond both of these that would take too much memory at once.
_COPIED_BYTES, _COPIES = framing.COPIED_BYTES, 100
# A run of events that has made this much output ends the pass.
_BYTES_PER_RUN = 8 * 2**20
# With so many reads open on one route, a client's further requests had better stay in its socket.
READ_WINDOW = 4096
_READ_WINDOW = READ_WINDOW


class IocEnd(Framer):
    """The base of `IocCircuit`. Its shortcut takes events, and the replies to plain reads."""

    def __init__(self, pump: Any, sock: socket.socket) -> None:
        Framer.__init__(self, pump, sock, True)
        self.meters = pump.meters
        self.version = 0
        self.subscriptions: dict[int, Any] = {}
        self.requests: dict[int, Any] = {}
        self.last_id = 0

    def new_id(self, in_use: Container[int]) -> int:
        """Ids come round again only after 2**32, so an answer that is late finds nobody."""
        while True:
            self.last_id += 1
            number = (self.last_id - 1) % _LAST_ID + 1
            if self.last_id <= _LAST_ID or number not in in_use:
                return number

    def await_answer(self, request: RequestRecord) -> None:
        request.sent_on, request.ioid = self, self.new_id(self.requests)
        request.asked_at = self.pump.now
        self.requests[request.ioid] = request

    def take_shortcut(self, data: bytes, position: int) -> int:
        first, last = position, len(data) - 16
        events = posts = replies = copied = 0
        while position <= last:
            command, size = u16(data, position), u16(data, position + 2)
            if size & _UNUSUAL_SIZE or position + size > last or u16(data, position + 6) == 0xFFFF:
                break
            end = position + 16 + size
            if command == _EVENT_ADD:
                taps = self._relay_event(data, position, end)
                if not taps:
                    break
                events, posts, copied = events + 1, posts + taps, copied + taps * (16 + size)
            elif command == _READ_NOTIFY and self._relay_reply(data, position, end):
                replies += 1
            else:
                break
            position = end
            if copied > _BYTES_PER_RUN:
                self.pump.deadline = 0
                break
        if replies:
            self.meters.other_ioc_messages += replies
        if events:
            self.meters.ioc_events += events
            self.meters.posts += posts
            for sample in self.meters.samples:
                sample.count_events(data, first, position, self.subscriptions)
        return position

    def _relay_event(self, data: bytes, start: int, end: int) -> int:
        """As `Subscription.on_event`. Returns to how many it has gone, or 0 if it is unusual."""
        feed = self.subscriptions.get(u32(data, start + 12))
        if feed is None:
            return 0
        if feed.first_client is None:
            feed.list_taps()
            if feed.first_client is None:
                return 0
        more, numbers = feed.more_clients, feed.more_numbers
        if end - start > _COPIED_BYTES and len(more) >= _COPIES:
            return 0
        all_flow = _post(feed.first_client, feed.first_number, data, start, end)
        for place in range(len(more)):
            all_flow &= _post(more[place], u32(numbers, 4 * place), data, start, end)
        if not all_flow:
            feed.post_to_slow(data[start : start + 12], data[start + 16 : end])
        return 1 + len(more)

    def _relay_reply(self, data: bytes, start: int, end: int) -> bool:
        """As `Read.on_reply`. False if it is unusual."""
        read = self.requests.get(u32(data, start + 12))
        if read is None or not read.is_plain:
            return False
        channel = read.channel
        client, route = channel.client, channel.route
        if not (channel.open and channel.permit[0] & _READ_ACCESS):
            return False
        if client.closed or client.congested or route.queue:
            return False
        if (at := client.copy(data, start, end)) >= 0:
            set32(client.pending, at + 12, read.number)
        del self.requests[read.ioid]
        read.end()
        route.drop_read(read, self.pump.now)
        route.note_answer(read.place)
        client.repay(_REQUEST_BYTES)
        return True


def _post(client: ClientEnd, number: int, data: bytes, start: int, end: int) -> bool:
    if client.flowing and (at := client.copy(data, start, end)) >= 0:
        set32(client.pending, at + 12, number)
    return client.flowing


class ClientEnd(Framer):
    """The base of a client's circuit. Its shortcut takes plain reads and writes."""

    def __init__(self, pump: Any, sock: socket.socket) -> None:
        Framer.__init__(self, pump, sock)
        self.channels: dict[int, Any] = {}
        # While this is true, events go straight into its output.
        self.flowing = True
        # The memory of its open requests, and the size of the replies that it has not taken.
        self.borrowed = self.unread = 0
        # How many more requests it may send at once.
        self.credit = 0.0
        self.is_resuming = False
        self._read_class: Any = None
        self._reviewer: Any = None
        self._promises: dict[Any, Any] = {}

    def allow_shortcut(self, read_class: Any, guard: Any, promises: dict[Any, Any]) -> None:
        """It is still not taken while the guard is reviewing, or while there are promises."""
        self._read_class, self._reviewer, self._promises = read_class, guard, promises

    def repay(self, size: int) -> None:
        self.borrowed -= size
        if self.stalled and not self.is_resuming:
            self.resume_soon()

    def take_shortcut(self, data: bytes, position: int) -> int:
        last, written_on, is_allowed = len(data) - 16, None, False
        while position <= last and self.credit > 1:
            command, size = u16(data, position), u16(data, position + 2)
            if command != _READ_NOTIFY and command != _WRITE:
                break
            if size & _UNUSUAL_SIZE or position + size > last:
                break
            is_allowed = is_allowed or self._may_take_shortcut()
            channel = self.channels.get(u32(data, position + 8))
            if channel is None or not is_allowed:
                break
            circuit, end = channel.circuit, position + 16 + size
            if circuit.congested or not channel.route.is_clear_to(circuit):
                break
            if command == _READ_NOTIFY:
                if size or not self._read_plainly(channel, circuit, data, position):
                    break
            elif not self._write_plainly(channel, circuit, data, position, end):
                break
            elif circuit is not written_on:
                circuit.writers.add(self)
                written_on = circuit
            self.credit -= 1
            position = end
        return position

    def _may_take_shortcut(self) -> bool:
        if self._read_class is None or self._promises:
            return False
        return not (self._reviewer.is_reviewing or self.pump.meters.samples)

    def _read_plainly(self, channel: ChannelRecord, circuit: IocEnd, data: bytes, at: int) -> bool:
        """As `Channel.read`, down to `Read.forward`. False if it is unusual."""
        route, dtype, elements = channel.route, u16(data, at + 4), u16(data, at + 6)
        if not (channel.permit[0] & _READ_ACCESS and dtype < _TYPE_COUNT):
            return False
        if not elements and circuit.version < _COUNT_ZERO_VERSION:
            return False
        size = _size_of(dtype, elements or channel.pv.elements)
        if size > _SMALL_PAYLOAD or route.awaited_bytes + self.unread > route.most_bytes:
            return False
        if len(route.reads) >= _READ_WINDOW and self.pause_for(route):
            return False
        if (to := circuit.copy(data, at, at + 16)) < 0:
            return False
        read_class = self._read_class
        read = read_class.__new__(read_class)
        read.begin(channel, None, size, b"")
        read.dtype, read.elements, read.number = dtype, elements, u32(data, at + 12)
        read.is_plain, read.place = True, route.number(True, self.pump.now)
        self.borrowed += _REQUEST_BYTES
        circuit.await_answer(read)
        route.await_reply(read)
        set32(circuit.pending, to + 8, channel.pv.sid)
        set32(circuit.pending, to + 12, read.ioid)
        return True

    def _write_plainly(
        self, channel: ChannelRecord, circuit: IocEnd, data: bytes, at: int, end: int
    ) -> bool:
        """As `Channel.write`, down to `Write.forward`. False if it is unusual."""
        route, dtype, elements = channel.route, u16(data, at + 4), u16(data, at + 6)
        rights, is_trapped = channel.permit
        if is_trapped or not rights & _WRITE_ACCESS or channel.sid <= route.last_cut_sid:
            return False
        if dtype >= _TYPE_COUNT or not elements:
            return False
        is_string = dtype == _STRING and elements == 1 and end > at + 16
        if not is_string and end - at - 16 != (_size_of(dtype, elements) + 7) & ~7:
            return False
        if (to := circuit.copy(data, at, at + 16 if is_string else end)) < 0:
            return False
        set32(circuit.pending, to + 8, channel.pv.sid)
        set32(circuit.pending, to + 12, channel.token)
        if is_string:  # libca sends it only as far as its end
            set32(circuit.pending, to, _WRITE << 16 | _STRING_BYTES)
            value = text(data, at + 16, min(end, at + 15 + _STRING_BYTES))
            circuit.send(value + _ZEROS[len(value) :])
        route.last_write, channel.write_id = route.number(True, self.pump.now), u32(data, at + 12)
        return True

    # The rest is for its subclasses to provide.

    def pause_for(self, route: Any) -> bool:
        """True if it has stalled, until the route has fewer reads open."""
        return False

    def resume_soon(self) -> None:
        raise NotImplementedError


def _size_of(dtype: int, elements: int) -> int:
    offset, size = _VALUE_OFFSET[dtype], _VALUE_SIZE[dtype]
    return offset + max(elements, 1) * size
