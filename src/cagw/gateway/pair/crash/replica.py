"""The partner's copy of a circuit, which it keeps by watching its requests and replies. No I/O."""

from collections import deque
from dataclasses import replace
from typing import Any

from cagw.ca import wire
from cagw.ca.wire import Command, Eca, Header
from cagw.gateway.pair.circuits.circuit_state import ChannelState, CircuitState
from cagw.gateway.upstream.subscription import Interest
from cagw.rmt.ipc.model import Model
from cagw.rmt.ipc.tcp_state import TcpState

# These can be asked again, so their replies need not be kept.
_READS = (Command.READ, Command.READ_NOTIFY)
_MASK_BYTES = 16
_SYNCS = (Command.ECHO, Command.READ_SYNC)


class Snapshot(Model):
    """Positions count the bytes of each stream. `tcp` has the sequence numbers of position 0."""

    tcp: TcpState
    state: CircuitState
    consumed: int
    produced: int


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
        # A plain write may or may not have reached its IOC.
        self.is_unsettled = bool(state.busy_routes)
        self.is_confused = False
        self.channels = state.channels
        self._state = state
        self._sids = {channel.cid: sid for sid, channel in state.channels.items()}
        # For each command and id of an open request, the channels that have one.
        self._asked: dict[tuple[int, int], list[int]] = {}
        for sid, channel in state.channels.items():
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
        return self.is_unsettled or any(it == Command.WRITE_NOTIFY for it, _ in self._asked)

    def on_request(self, message: bytes) -> None:
        """It has not been checked. If it is bad, the circuit is about to be closed."""
        header, payload = _split(message)
        channel = self.channels.get(header.p1)
        match header.command:
            case Command.WRITE:
                self.is_unsettled |= channel is not None
            case Command.READ | Command.READ_NOTIFY | Command.WRITE_NOTIFY if channel:
                channel.requests.append(header)
                self._index(header)
            case Command.EVENT_ADD if channel and len(payload) >= _MASK_BYTES:
                mask = wire.parse_mask(payload)
                channel.subscriptions[header.p2] = Interest(header.dtype, header.elements, mask)
            case Command.EVENT_CANCEL if channel:
                channel.subscriptions.pop(header.p2, None)
            case Command.CREATE_CHAN:
                self.is_confused |= header.p1 in self._opening or header.p1 in self._sids
                self._opening[header.p1] = wire.text_of(payload)[: wire.MAX_NAME + 1]
                self._change(version=header.p2)
            case Command.CLEAR_CHANNEL if channel:
                # Its put-callbacks still go to the IOC, and no answer will show that they did.
                self.is_unsettled |= any(it.command not in _READS for it in channel.requests)
                self._drop(channel.cid)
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
                kept = True, wire.pack_header(*(request or header)._replace(size=0))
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

    def raise_floor(self, position: int) -> None:
        self.floor = max(self.floor, position)
        while self._replies and self._replies[0][0] <= self.floor:
            self._replies.popleft()

    def state_at(self, position: int) -> CircuitState:
        """For a client that has the output up to there. The replica is of no use afterwards."""
        missed = [each for each in self._replies if each[0] > position]
        requests = [message for _, is_request, message in missed if is_request]
        replies = [message for _, is_request, message in missed if not is_request]
        for channel in self.channels.values():
            for command, _, dtype, elements, sid, ioid in channel.requests:
                if command in _READS:
                    requests.append(wire.message(command, dtype, elements, sid, ioid))
                else:
                    replies.append(wire.message(command, dtype, elements, Eca.DISCONN, ioid))
            channel.requests.clear()
        requests.sort(key=lambda message: int.from_bytes(message[:2]) in _SYNCS)
        return replace(
            self._state,
            last_sid=self._last_sid,
            opening=list(self._opening.items()),
            busy_routes=[],
            open_echoes=0,
            unparsed_input=b"".join(requests + self._syncs),
            unsent_output=b"".join(replies),
        )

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
        self._sids[cid], self._last_sid = sid, max(self._last_sid, sid)

    def _drop(self, cid: int) -> None:
        if cid in self._sids:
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


def _split(message: bytes) -> tuple[Header, bytes]:
    parsed = wire.parse_header(message)
    if parsed is None:
        raise wire.ProtocolError("a message is cut short")
    return parsed[0], message[parsed[1] :]
