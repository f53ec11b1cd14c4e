"""A TCP connection that carries CA messages, and never blocks."""

import os
import select
import socket
from abc import ABC, abstractmethod
from collections import deque
from functools import partial
from itertools import islice
from time import monotonic

from cagw.ca import wire
from cagw.ca.wire import Header, Payload, ProtocolError
from cagw.gateway.loop.buffers import COPIED_BYTES
from cagw.gateway.loop.pump import Pump
from cagw.gateway.setup.limits import MB
from cagw.system.socket_queues import RESET_ON_CLOSE, Queue, queued

_CHUNKS_PER_SEND = 256
# Enough for the kernel's queue and the backlog, at their default sizes.
_LARGE_EVENTS_KNOWN = 512
_EVENT = wire.Command.EVENT_ADD.to_bytes(2)


class Stream(ABC):
    """Frames its input into messages, and queues its output.

    Output passes through `pending` (this pass), then the backlog (what the kernel would not take),
    and then the kernel, always in order. `written` counts what the kernel has been given.

    `on_message` is called for whole messages, in order, and never while the stream is `stalled`.
    """

    # `relay_events` finds a slot sooner.
    __slots__ = ("__dict__", "pending")
    # Many wait for its input, so it must not fall behind theirs.
    is_shared = False

    def __init__(self, pump: Pump, sock: socket.socket) -> None:
        self.pump = pump
        self.sock = sock
        self.closed = False
        self.aborted_for = ""
        # Set when too much output is unsent, until half of it has gone.
        self.congested = False
        self.stalled = False
        self._frozen = False
        # A pass has ended before its input did.
        self._is_behind = False
        # Positions in the two streams of bytes: taken from the kernel, and given to it.
        self.received = self.written = 0
        # Output of this pass. Whoever adds the first piece also adds the stream to `pump.dirty`.
        self.pending: list[Payload] = []
        self._backlog: deque[memoryview] = deque()
        self._backlog_bytes = 0
        # Where the latest large events start and end in the output.
        self._large_events = deque[tuple[int, int]](maxlen=_LARGE_EVENTS_KNOWN)
        self._max_backlog = pump.limits.max_backlog_mb * MB
        self._blocked = False
        self._send_error = ""
        self._events = select.EPOLLIN
        self._input = b""
        self._large: tuple[Header, bytearray] | None = None
        self._large_filled = self._large_head = 0
        # Of a message that is being skipped: what is still to come, and its whole length.
        self._to_skip = self._skipped_length = 0
        self._buffer = pump.buffer
        pump.watch(sock, self._on_ready)

    @abstractmethod
    def admit_large(self, header: Header) -> bool:
        """True to take a large payload, or False to skip it. May raise ProtocolError."""

    @abstractmethod
    def on_message(self, header: Header, payload: Payload) -> None: ...

    @abstractmethod
    def on_closed(self, reason: str, at_fault: bool) -> None: ...

    def on_input(self) -> None:  # noqa: B027
        """Called when any bytes arrive."""

    def on_end_of_input(self, reason: str) -> None:
        self.close(reason)

    def on_hang_up(self) -> None:
        """Called when the peer resets a stream that is stalled."""
        self.close("connection reset")

    def on_congestion(self) -> None:  # noqa: B027
        """Called when `congested` changes."""

    def take_shortcut(self, data: bytes, position: int) -> int:
        """Handle any leading events without `on_message`, and return where they end."""
        return position

    def send(self, data: Payload) -> None:
        if not self.pending:
            self.pump.dirty.append(self)
        self.pending.append(data)

    def send_parts(self, head: bytes, payload: Payload) -> None:
        """A large payload is shared with its other readers, not copied."""
        if not self.pending:
            self.pump.dirty.append(self)
        if len(payload) <= COPIED_BYTES:
            self.pending += (head, payload)
        else:
            self.pending.append(head)
            self._seal()
            self._queue(payload)
            if len(payload) > wire.SMALL_PAYLOAD and head[:2] == _EVENT:
                end = self.written + self._backlog_bytes
                self._large_events.append((end - len(payload) - len(head), end))

    def flush(self) -> None:
        try:
            self._seal()
        except MemoryError:
            self.pending.clear()
            self._drop_output()
            self.pump.soon(partial(self.abort, "the gateway is out of memory"))
            self._send_error = "the gateway is out of memory"
        if self._backlog and not (self._blocked or self._frozen or self.closed):
            self._write()
        limit = self._max_backlog // 2 if self.congested else self._max_backlog
        if self.congested != (self._backlog_bytes > limit) and not self.closed:
            self.congested = not self.congested
            self.on_congestion()

    def stall(self) -> None:
        """Stop taking messages, so that TCP holds the peer back."""
        self.stalled = True
        self._choose_events()

    def resume(self) -> None:
        if self.stalled and not self.closed:
            self.stalled = False
            self._choose_events()
            if not self._is_behind:
                self._parse(self._input)

    def close(self, reason: str, at_fault: bool = False) -> None:
        if self.closed:
            return
        self.flush()
        self.drop_socket()
        self.on_closed(reason, at_fault)

    def abort(self, reason: str) -> None:
        """Close with a reset, so that the kernel sends nothing more of what it has."""
        if not self.closed:
            self.aborted_for = reason
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
            self.close(reason)

    def acknowledged(self) -> int:
        """How much of the output the peer is known to have."""
        return self.written - queued(self.sock, Queue.UNACKNOWLEDGED)

    def transmitted(self) -> int:
        return self.written - queued(self.sock, Queue.UNSENT)

    def drop_socket(self) -> None:
        self.closed = True
        self.pump.discard(self.sock)
        self._drop_output()
        self._input, self._large = b"", None

    def set_frozen(self, frozen: bool) -> None:
        """While it is frozen, output only queues."""
        self._frozen, self._blocked = frozen, False
        self._choose_events()
        self.pump.dirty.append(self)

    def preload(self, unparsed_input: bytes, unsent_output: bytes) -> None:
        """Call it before anything has been read or written. It goes ahead of the output so far."""
        self._input = unparsed_input
        self.received = len(unparsed_input)
        if unsent_output and not self.closed:
            self._backlog.appendleft(memoryview(unsent_output))
            self._backlog_bytes += len(unsent_output)
            self._large_events.clear()

    @property
    def consumed(self) -> int:
        """Where the last whole message ends, between passes."""
        if self._to_skip:
            return self.received + self._to_skip - self._skipped_length
        if self._large is None:
            return self.received - len(self._input)
        return self.received - self._large_head - self._large_filled

    @property
    def is_skipping(self) -> bool:
        return self._to_skip > 0

    @property
    def buffered(self) -> int:
        """The bytes that it holds, some of which other streams may share."""
        return self._backlog_bytes + (len(self._large[1]) if self._large else 0)

    @property
    def awaits_rest(self) -> bool:
        """It has part of a message, and is ready for more."""
        has_part = bool(self._input or self._large or self._to_skip)
        return has_part and not (self.stalled or self._is_behind)

    def produced(self) -> int:
        """Where the output so far ends."""
        self._seal()
        return self.written + self._backlog_bytes

    def unparsed_input(self) -> bytes:
        if self._large is None:
            return self._input
        header, payload = self._large
        return wire.pack_header(*header) + payload[: self._large_filled]

    def unsent_output(self, in_kernel: bytes = b"") -> list[memoryview]:
        """Without the large events that are wholly unsent, for which a current value will stand.

        `in_kernel` is what the kernel has been given and has not sent.
        """
        self._seal()
        position, parts = self.written - len(in_kernel), []
        gaps = deque(span for span in self._large_events if span[0] >= position)
        for chunk in (memoryview(in_kernel), *self._backlog):
            start, end = position, position + len(chunk)
            while position < end:
                skip_from, skip_to = gaps[0] if gaps else (end, end)
                if position < skip_from:
                    parts.append(chunk[position - start : skip_from - start])
                position = min(skip_to, end)
                if gaps and position == skip_to:
                    gaps.popleft()
        return parts

    def _on_ready(self, events: int) -> None:
        if events & select.EPOLLOUT:
            self._blocked = False
            self.pump.dirty.append(self)
        is_behind, self._is_behind = self._is_behind, False
        if self.stalled:
            if events & (select.EPOLLHUP | select.EPOLLERR):
                self.on_hang_up()
        elif is_behind:
            self._parse(self._input)
        elif events & ~select.EPOLLOUT:
            self._read()
        if self.is_shared and (is_behind or self._is_behind) and not self.closed:
            self.pump.favour(self.sock)

    def _read(self) -> None:
        large = self._large
        buffer = memoryview(large[1])[self._large_filled :] if large else self._buffer
        try:
            size = self.sock.recv_into(buffer)
        except BlockingIOError:
            return
        except OSError as error:
            self.close(_describe(error))
            return
        if not size:
            self.on_end_of_input(self._send_error or "it closed the connection")
            return
        self.received += size
        self.on_input()
        if large is None:
            self._buffer = self.pump.buffer
            self._parse(self._input + buffer[:size])
        else:
            # Another array may follow, and what is read along with its header is copied twice.
            self._buffer = self.pump.buffer[: wire.SMALL_PAYLOAD]
            self._large_filled += size
            self._parse(b"")

    def _parse(self, data: bytes) -> None:
        try:
            self._input = data[self._dispatch(data) :]
        except ProtocolError as error:
            self.close(str(error), at_fault=True)
        except Exception:
            self.close("internal error")
            raise

    def _dispatch(self, data: bytes) -> int:
        if self._large and self._large_filled == self._large[0].size:
            (header, payload), self._large = self._large, None
            self.on_message(header, payload)
        position, pump = self._skip(data, 0), self.pump
        while not (self.stalled or self.closed):
            if data[position : position + 2] == _EVENT:
                position = self.take_shortcut(data, position)
            parsed = wire.parse_header(data, position)
            if parsed is None:
                break
            header, start = parsed
            size = header.size
            if size > wire.SMALL_PAYLOAD and not self.admit_large(header):
                self._to_skip, self._skipped_length = size, start - position + size
                position = self._skip(data, start)
                continue
            if size % 8:
                raise ProtocolError(f"a payload of {size} bytes is not a multiple of 8")
            end = start + size
            if end <= len(data):
                self.on_message(header, data[start:end])
                position = end
                if monotonic() > pump.deadline and position < len(data) and not self.closed:
                    self._is_behind = True
                    pump.come_back(self.sock)
                    break
            elif size > wire.SMALL_PAYLOAD:
                # The rest is read straight into its final place.
                payload, self._large_head = pump.large_buffers.take(size), start - position
                self._large, self._large_filled = (header, payload), len(data) - start
                payload[: self._large_filled] = memoryview(data)[start:]
                return len(data)
            else:
                break
        return position

    def _skip(self, data: bytes, start: int) -> int:
        skipped = min(self._to_skip, len(data) - start)
        self._to_skip -= skipped
        return start + skipped

    def _seal(self) -> None:
        if self.closed:
            self.pending.clear()
        elif self.pending:
            chunk = b"".join(self.pending)
            self.pending.clear()
            if self._backlog and len(self._backlog[-1]) <= COPIED_BYTES:
                last = self._backlog.pop()
                self._backlog_bytes -= len(last)
                chunk = bytes(last) + chunk
            self._queue(chunk)

    def _queue(self, chunk: Payload) -> None:
        if not (self.closed or self._send_error):
            self._backlog.append(memoryview(chunk))
            self._backlog_bytes += len(chunk)

    def _write(self) -> None:
        backlog = self._backlog
        try:
            sent = self.sock.sendmsg(islice(backlog, _CHUNKS_PER_SEND), (), socket.MSG_NOSIGNAL)
        except BlockingIOError:
            sent = 0
        except OSError as error:
            # Writes that the peer sent before it left are still unread, so reading ends the stream.
            self._send_error, sent = _describe(error), 0
            self._drop_output()
        self._backlog_bytes -= sent
        self.written += sent
        while sent and sent >= len(backlog[0]):
            sent -= len(backlog.popleft())
        if sent:
            backlog[0] = backlog[0][sent:]
        self._blocked = bool(backlog)
        self._choose_events()

    def _drop_output(self) -> None:
        self._backlog.clear()
        self._backlog_bytes = 0

    def _choose_events(self) -> None:
        events = (0 if self.stalled else select.EPOLLIN) | (select.EPOLLOUT if self._blocked else 0)
        if events != self._events and not self.closed:
            self._events = events
            self.pump.await_events(self.sock, events)


def _describe(error: OSError) -> str:
    return os.strerror(error.errno or 0).lower()
