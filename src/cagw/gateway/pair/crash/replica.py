"""The partner's copy of a circuit, which it keeps by watching its requests and replies. No I/O."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from cagw.ca import wire
from cagw.ca.wire import Command, Eca, Header
from cagw.gateway.pair.circuits.circuit_state import ChannelState, CircuitState
from cagw.gateway.pair.crash.records import (
    LINK,
    NUMBER,
    PAIR,
    WRITER_MARK,
    Op,
    Snapshot,
    WriterSnapshot,
)
from cagw.gateway.pair.crash.transcript import Transcript
from cagw.gateway.pair.crash.verdict import Ledger
from cagw.gateway.pair.writes.write_circuit import Counters, LinkState
from cagw.gateway.upstream.subscription import Interest
from cagw.rmt.ipc.tcp_state import TcpState

# These can be asked again, so their replies need not be kept.
_READS = (Command.READ, Command.READ_NOTIFY)
_MASK_BYTES = 16
_SYNCS = (Command.ECHO, Command.READ_SYNC)
_LOST_WRITE = b"the last writes may not have reached the IOC: their gateway node was lost"


class WriterReplica:
    """One write circuit, as of the last record of the journal."""

    def __init__(self, snapshot: WriterSnapshot, now: float) -> None:
        self.tcp = snapshot.tcp
        self.taken_at = now
        self.state = snapshot.state
        self.transcript = Transcript(snapshot.written)
        self.transcript.trim(snapshot.acknowledged)
        self._consumed, self._produced = snapshot.consumed, snapshot.written

    @property
    def may_lack_output(self) -> bool:
        """The IOC is not known to have all that was sent."""
        return self.transcript.acknowledged < self._produced

    def take(self, op: int, data: bytes) -> None:
        if op == Op.WRITER_MARK:
            self._consumed, self._produced, *counters = WRITER_MARK.unpack(data)
            self.state = replace(self.state, counters=Counters(*counters))
        elif op == Op.LINK:
            sid, cid, ioc_sid, put = LINK.unpack(data)
            if cid:
                self.state.links[sid] = LinkState(cid, None if ioc_sid < 0 else ioc_sid, put)
            else:
                self.state.links.pop(sid, None)

    def ledger(self) -> Ledger:
        """It has no deadline of its own, because it goes on only if its client does."""
        return _ledger(self.tcp, self.transcript, {self._produced}, self._consumed, math.inf)


class Replica:
    """One circuit's channels and open requests, as of the last record of the journal.

    It also keeps each reply that ends beyond `floor`, since the client may not have received it. If
    it ever cannot tell which request an answer is for, it `is_confused`, and is not resumed.
    """

    def __init__(self, snapshot: Snapshot, now: float) -> None:
        state = snapshot.state
        self.tcp = snapshot.tcp
        self.taken_at = now
        self.consumed = snapshot.consumed
        # The first position at which its output is known to be whole.
        self.floor = snapshot.produced
        self.transcript = Transcript(snapshot.produced)
        self.writers: dict[int, WriterReplica] = {}
        # By sid, the last plain write that took a shared circuit and may not have reached its IOC.
        self._unsettled: dict[int, Header] = {}
        # There is such a write, but no channel on which to tell the client.
        self._is_version_1 = snapshot.is_untold is None
        self.is_untold = bool(state.busy_routes if self._is_version_1 else snapshot.is_untold)
        # The writes that wait for a write circuit, in order, and the cleared channels among theirs.
        self._waiting: dict[int, bytes] = {}
        self._cleared: dict[int, ChannelState] = {}
        # For each read that came while writes were waiting, the serial number of the last of those.
        self._behind: dict[bytes, int] = {}
        self.is_confused = False
        self.channels = state.channels
        self.new_names = [channel.name for channel in state.channels.values()]
        self._state = state
        self._sids = {channel.cid: sid for sid, channel in state.channels.items()}
        # For each command and id of an open request, the channels that have one.
        self._asked: dict[tuple[int, int], list[int]] = {}
        for sid, channel in state.channels.items():
            channel.requests[:] = [request._replace(size=0) for request in channel.requests]
            for request in channel.requests:
                wire.pack_header(*request)  # so that a bad one fails now, not in a takeover
                if request.p1 != sid:
                    raise ValueError("a snapshot has a request under another channel")
                self._index(request)
        self._opening = dict(state.opening)
        self._rights: dict[int, int] = {}
        self._last_sid = state.last_sid
        self._syncs = [wire.message(Command.ECHO)] * state.open_echoes
        self._syncs += [state.unparsed_input] if state.unparsed_input else []
        # For each reply that the client may not have: where the output then ended, whether to
        # ask again or to send again, and what.
        self._replies: deque[tuple[int, bool, bytes]] = deque()
        self._unplaced: list[tuple[bool, bytes]] = []

    @property
    def may_have_write_under_way(self) -> bool:
        """On a shared circuit."""
        puts = sum(len(sids) for it, sids in self._asked.items() if it[0] == Command.WRITE_NOTIFY)
        return bool(self._unsettled) or self.is_untold or puts > len(self._own_puts())

    def take(self, op: int, data: bytes) -> None:
        if op == Op.REQUEST:
            self.on_request(data)
        elif op == Op.REPLY:
            self.on_reply(data)
        elif op == Op.MARK:
            self.mark(*PAIR.unpack(data))
        elif op == Op.SETTLED:
            self.is_untold = False
            self._unsettled.clear()
        elif op == Op.UNTOLD:
            self.is_untold = True
        elif op == Op.WAITING:
            _split(message := data[NUMBER.size :])
            self._waiting[NUMBER.unpack_from(data)[0]] = message
        elif op == Op.DEQUEUED:
            self._waiting.pop(NUMBER.unpack(data)[0], None)

    def ledger(self, boundaries: set[int], deadline: float | None) -> Ledger:
        ledger = _ledger(self.tcp, self.transcript, boundaries, self.consumed, deadline)
        return replace(ledger, is_untold=self.is_untold, is_confused=self.is_confused)

    def on_request(self, message: bytes) -> None:
        """It has not been checked. If it is bad, the circuit is about to be closed."""
        header, payload = _split(message)
        channel = self.channels.get(header.p1)
        match header.command:
            case Command.WRITE if channel:
                self._unsettled[header.p1] = header
            case Command.READ | Command.READ_NOTIFY | Command.WRITE_NOTIFY if channel:
                channel.requests.append(header)
                self._index(header)
                if self._waiting and header.command in _READS:
                    self._behind[_as_message(header)] = next(reversed(self._waiting))
            case Command.EVENT_ADD if channel and len(payload) >= _MASK_BYTES:
                mask = wire.parse_mask(payload)
                channel.subscriptions[header.p2] = Interest(header.dtype, header.elements, mask)
            case Command.EVENT_CANCEL if channel:
                channel.subscriptions.pop(header.p2, None)
            case Command.CREATE_CHAN:
                self.is_confused |= header.p1 in self._opening or header.p1 in self._sids
                self._opening[header.p1] = wire.text_of(payload)[: wire.MAX_NAME + 1]
                if header.p2 != self._state.version:
                    self._change(version=header.p2)
            case Command.CLEAR_CHANNEL if channel:
                self.is_untold |= header.p1 in self._unsettled
                if self._is_version_1:  # which has no `Op.UNTOLD`
                    self.is_untold |= any(it.command not in _READS for it in channel.requests)
                self._drop(channel.cid)
                self._cleared[header.p1] = replace(channel, subscriptions={}, requests=[])
            case Command.ECHO | Command.READ_SYNC:
                self._syncs.append(message)
            case Command.EVENTS_OFF | Command.EVENTS_ON:
                self._change(events_on=header.command == Command.EVENTS_ON)
            case Command.SEARCH:
                self._change(has_searched=True)
            case Command.VERSION:
                self._change(priority=header.dtype, version=header.elements)
            case Command.CLIENT_NAME if not (self.channels or self._opening):
                self._change(user=wire.text_of(payload))
            case Command.HOST_NAME if not (self.channels or self._opening):
                self._change(host=wire.text_of(payload))

    def on_reply(self, message: bytes) -> None:
        """That of a read comes without its value."""
        header, payload = _split(message)
        kept = False, message
        match header.command:
            case Command.READ | Command.READ_NOTIFY:
                request = self._answer(header)
                self.is_confused |= request is None
                kept = True, _as_message(request or header)
                self._behind.pop(kept[1], None)
            case Command.WRITE_NOTIFY:
                self._answer(header)
            case Command.ERROR:
                self._answer(wire.parse_error(payload)[0])
            case Command.ECHO | Command.READ_SYNC:
                same = [each for each in self._syncs if each[:2] == message[:2]]
                if same:
                    self._syncs.remove(same[0])
                if header.command == Command.READ_SYNC:
                    self._drop_old_reads()
                kept = True, message
            case Command.ACCESS_RIGHTS if header.p1 in self._sids:
                self.channels[self._sids[header.p1]].rights = header.p2
            case Command.ACCESS_RIGHTS:
                self._rights[header.p1] = header.p2
            case Command.CREATE_CHAN:
                self._on_created(header)
            case Command.CREATE_CH_FAIL:
                self._opening.pop(header.p1, None)
            case Command.SERVER_DISCONN:
                self._drop(header.p1)
        self._unplaced.append(kept)

    def mark(self, consumed: int, produced: int) -> None:
        """The requests and replies so far end here."""
        self.consumed = consumed
        self._replies += [(produced, *each) for each in self._unplaced]
        self._unplaced.clear()
        if not self._waiting:
            self._cleared.clear()
            self._behind.clear()

    def raise_floor(self, position: int) -> None:
        self.floor = max(self.floor, position)
        while self._replies and self._replies[0][0] <= self.floor:
            self._replies.popleft()

    def state_at(self, position: int) -> CircuitState:
        """For a client that has the output up to there. The replica is of no use afterwards."""
        missed = [each for each in self._replies if each[0] > position]
        requests = [message for _, is_request, message in missed if is_request]
        replies = [message for _, is_request, message in missed if not is_request]
        own_puts, waiting = self._own_puts(), [_split(it)[0] for it in self._waiting.values()]
        for channel in self.channels.values():
            sent = [it for it in channel.requests if own_puts.get(it) is True][:1]
            for request in channel.requests:
                command, _, dtype, elements, sid, ioid = request
                if command in _READS:
                    requests.append(_as_message(request))
                elif request not in own_puts:
                    replies.append(wire.message(command, dtype, elements, Eca.DISCONN, ioid))
            channel.requests[:] = sent
        for sid, write in self._unsettled.items():
            replies.append(wire.error(write, self.channels[sid].cid, Eca.PUTFAIL, _LOST_WRITE))
        cleared = {it.p1: self._cleared[it.p1] for it in waiting if it.p1 in self._cleared}
        requests.sort(key=lambda message: int.from_bytes(message[:2]) in _SYNCS)
        # Writes that wait are submitted before any input, so the reads go among them, in order.
        ordered = [(serial, message) for serial, message in self._waiting.items()]
        if ordered:
            reads = [it for it in requests if int.from_bytes(it[:2]) in _READS]
            ordered += [(self._behind.get(read, 0), read) for read in reads]
            requests = requests[len(reads) :]
        return replace(
            self._state,
            channels=self.channels | cleared,
            waiting=[message for _, message in sorted(ordered, key=lambda it: it[0])],
            cleared=list(cleared),
            last_sid=self._last_sid,
            opening=list(self._opening.items()),
            busy_routes=[],
            open_echoes=0,
            unparsed_input=b"".join(requests + self._syncs),
            unsent_output=b"".join(replies),
        )

    def _own_puts(self) -> dict[Header, bool]:
        """The open put-callbacks that take a write circuit, each with whether it has been sent."""
        found = {}
        for message in self._waiting.values():
            header = _split(message)[0]._replace(size=0)
            if header.command == Command.WRITE_NOTIFY and header.p1 in self.channels:
                found[header] = False
        for writer in self.writers.values():
            for sid, link in writer.state.links.items():
                requests = self.channels[sid].requests if link.put and sid in self.channels else []
                found |= dict.fromkeys(
                    [it for it in requests if it.command not in _READS][:1], True
                )
        return found

    def _change(self, **fields: Any) -> None:
        if any(getattr(self._state, name) != value for name, value in fields.items()):
            self._state = replace(self._state, **fields)

    def _on_created(self, header: Header) -> None:
        _, _, dtype, elements, cid, sid = header
        name, rights = self._opening.pop(cid, None), self._rights.pop(cid, None)
        if name is None or rights is None or sid in self.channels:
            self.is_confused = True
            return
        self.channels[sid] = ChannelState(name, cid, rights, dtype, elements, {}, [])
        self.new_names.append(name)
        self._sids[cid], self._last_sid = sid, max(self._last_sid, sid)

    def _drop(self, cid: int) -> None:
        if cid in self._sids:
            self._unsettled.pop(self._sids[cid], None)
            for request in self.channels.pop(self._sids.pop(cid)).requests:
                self._unindex(request)

    def _drop_old_reads(self) -> None:
        """The gateway gives up those that are still open when it answers a sync."""
        for command, number in [key for key in self._asked if key[0] == Command.READ]:
            while self._answer(Header(command, 0, 0, 0, 0, number)):
                pass

    def _index(self, request: Header) -> None:
        sids = self._asked.setdefault((request.command, request.p2), [])
        # An answer would not say which of the two it is for.
        self.is_confused |= bool(sids) and sids[0] != request.p1
        sids.append(request.p1)

    def _unindex(self, request: Header) -> None:
        key = request.command, request.p2
        self._asked[key].remove(request.p1)
        if not self._asked[key]:
            del self._asked[key]

    def _answer(self, reply: Header) -> Header | None:
        key = reply.command, reply.p2
        if not (sids := self._asked.get(key)):
            return None
        requests = self.channels[sids[0]].requests
        request = next(each for each in requests if (each.command, each.p2) == key)
        requests.remove(request)
        self._unindex(request)
        return request


def _ledger(
    tcp: TcpState, transcript: Transcript, ends: set[int], consumed: int, deadline: float | None
) -> Ledger:
    return Ledger(
        tcp.send_from,
        tcp.receive_from,
        ends,
        consumed,
        known=transcript.known(),
        is_whole=transcript.end == max(ends) and deadline is not None,
        deadline=deadline,
        has_timestamps=tcp.clock is not None,
        has_sack=tcp.sack,
    )


def _as_message(read: Header) -> bytes:
    return wire.pack_header(*read._replace(size=0))


def _split(message: bytes) -> tuple[Header, bytes]:
    parsed = wire.parse_header(message)
    if parsed is None:
        raise wire.ProtocolError("a message is cut short")
    return parsed[0], message[parsed[1] :]
