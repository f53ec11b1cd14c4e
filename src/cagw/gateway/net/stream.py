"""A TCP connection that carries CA messages, and never blocks."""

import math
import os
import select
import socket
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

from cagw.ca import wire
from cagw.ca.wire import Payload
from cagw.gateway.loop.pump import Pump
from cagw.gateway.relay.framing import COPIED_BYTES, Framer
from cagw.gateway.setup.limits import MB
from cagw.system.socket_queues import RESET_ON_CLOSE, Queue, queued

_CHUNKS_PER_SEND = 256
# Enough for the kernel's queue and the backlog, at their default sizes.
_LARGE_EVENTS_KNOWN = 512
_EVENT = wire.Command.EVENT_ADD.to_bytes(2)


class Stream(Framer):
    """Adds to `Framer` a backlog for the output, and the ways in which a stream stops or ends.

    Output passes through `pending` (this pass), then the backlog (what the kernel would not take),
    and then the kernel, always in order. It skips the backlog unless the stream `is_queueing`.
    """

    pump: Pump

    def __init__(self, pump: Pump, sock: socket.socket) -> None:
        super().__init__(pump, sock)
        self.aborted_for = ""
        # Why it is held, each with whether that stops its output too.
        self._holds: dict[str, bool] = {}
        self._frozen = False
        # The kernel gets no output beyond this position.
        self._limit: float = math.inf
        self._backlog: deque[memoryview] = deque()
        self._backlog_bytes = 0
        # Where the latest large events start and end in the output.
        self._large_events = deque[tuple[int, int]](maxlen=_LARGE_EVENTS_KNOWN)
        self._max_backlog = pump.limits.max_backlog_mb * MB
        self._blocked = False
        self._send_error = ""
        self._events = select.EPOLLIN

    def on_closed(self, reason: str, at_fault: bool) -> None:
        raise NotImplementedError

    def on_end_of_input(self, reason: str) -> None:
        self.close(reason)

    def on_hang_up(self) -> None:
        self.close("connection reset")

    def on_congestion(self) -> None:
        """Called when `congested` changes."""

    def on_writable(self) -> None:
        self._blocked = False
        self.pump.dirty.append(self)

    def on_receive_error(self, error: OSError | None) -> None:
        if error is None:
            self.on_end_of_input(self._send_error or "it closed the connection")
        elif not isinstance(error, BlockingIOError):
            self.close(_describe(error))

    def on_send_error(self, error: OSError) -> None:
        if not isinstance(error, BlockingIOError):
            # Writes that the peer sent before it left are still unread, so reading ends the stream.
            self._give_up_output(_describe(error))

    def on_out_of_memory(self) -> None:
        self._give_up_output("the gateway is out of memory")
        self.pump.soon(partial(self.abort, self._send_error))

    def share(self, head: bytes, payload: Payload) -> None:
        self._seal()
        self._queue(payload)
        if len(payload) > wire.SMALL_PAYLOAD and head[:2] == _EVENT:
            end = self.written + self._backlog_bytes
            self._large_events.append((end - len(payload) - len(head), end))

    def flush_backlog(self) -> None:
        self._seal()
        is_stopped = self._blocked or self._frozen or self.closed or self.written >= self._limit
        if self._backlog and not is_stopped:
            self._write()
        limit = self._max_backlog // 2 if self.congested else self._max_backlog
        self.is_queueing = bool(self._backlog or self._frozen or self._send_error or self.closed)
        self.is_queueing |= self._limit < math.inf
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
            if not self.is_behind:
                self.parse(self.input)

    @property
    def is_held(self) -> bool:
        return bool(self._holds)

    def is_held_for(self, reason: str) -> bool:
        return reason in self._holds

    def hold(self, reason: str, output: bool = True) -> None:
        """Take no requests, and perhaps send nothing, until `release` is given the same reason."""
        self._holds[reason] = output
        self.stall()
        self.set_frozen(any(self._holds.values()))

    def release(self, reason: str) -> None:
        if self._holds.pop(reason, None) is not None:
            self.set_frozen(any(self._holds.values()))
            self.resume_soon()

    def resume_soon(self) -> None:
        self.pump.soon(lambda: None if self._holds else self.resume())

    def limit_output(self, position: float) -> None:
        """Output beyond that position queues, until the limit is raised."""
        if position > self._limit:
            self.pump.dirty.append(self)
        self._limit, self.is_queueing = position, True

    def close(self, reason: str, at_fault: bool = False) -> None:
        if self.closed:
            return
        self._limit = math.inf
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

    def drop_socket(self) -> None:
        self.closed = True
        self.pump.discard(self.sock)
        self._drop_output()
        self.input, self.large = b"", None

    def set_frozen(self, frozen: bool) -> None:
        """While it is frozen, output only queues."""
        self._frozen, self._blocked, self.is_queueing = frozen, False, True
        self._choose_events()
        self.pump.dirty.append(self)

    def preload(self, unparsed_input: bytes, unsent_output: bytes) -> None:
        """Call it before anything has been read or written. It goes ahead of the output so far."""
        self.input = unparsed_input
        self.received = len(unparsed_input)
        if unsent_output and not self.closed:
            self.is_queueing = True
            self._backlog.appendleft(memoryview(unsent_output))
            self._backlog_bytes += len(unsent_output)
            self._large_events.clear()

    @property
    def consumed(self) -> int:
        """Where the last whole message ends, between passes."""
        if self.to_skip:
            return self.received + self.to_skip - self.skipped_length
        if self.large is None:
            return self.received - len(self.input)
        return self.received - self.large_head - self.large_filled

    @property
    def is_skipping(self) -> bool:
        return self.to_skip > 0

    @property
    def buffered(self) -> int:
        """The bytes that it holds, some of which other streams may share."""
        return self._backlog_bytes + (len(self.large[1]) if self.large else 0)

    @property
    def awaits_rest(self) -> bool:
        """It has part of a message, and is ready for more."""
        has_part = bool(self.input or self.large or self.to_skip)
        return has_part and not (self.stalled or self.is_behind)

    def produced(self) -> int:
        """Where the output so far ends."""
        is_lost = self.closed or self._send_error
        return self.written + (0 if is_lost else self._backlog_bytes + len(self.pending))

    def last_output(self, size: int) -> list[memoryview]:
        """The last bytes of the output, as far as the kernel has not been given them."""
        self._seal()
        parts = []
        for chunk in reversed(self._backlog):
            if size <= 0:
                break
            parts.append(chunk[-size:])
            size -= len(chunk)
        return parts[::-1]

    def unparsed_input(self) -> bytes:
        if self.large is None:
            return self.input
        header, payload = self.large
        return wire.pack_header(*header) + payload[: self.large_filled]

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

    def _seal(self) -> None:
        if self.pending:
            chunk, self.pending = self.pending, bytearray()
            if self._backlog and max(len(self._backlog[-1]), len(chunk)) <= COPIED_BYTES:
                last = self._backlog.pop()
                self._backlog_bytes -= len(last)
                chunk[:0] = last
            self._queue(chunk)

    def _queue(self, chunk: Payload) -> None:
        if not (self.closed or self._send_error):
            self.is_queueing = True
            self._backlog.append(memoryview(chunk))
            self._backlog_bytes += len(chunk)

    def _write(self) -> None:
        backlog = self._backlog
        chunks: Iterable[memoryview] = islice(backlog, _CHUNKS_PER_SEND)
        if self._limit < self.written + self._backlog_bytes:
            chunks = _first(chunks, int(self._limit) - self.written)
        try:
            sent = self.sock.sendmsg(chunks, (), socket.MSG_NOSIGNAL)
        except OSError as error:
            sent = 0
            self.on_send_error(error)
        self._backlog_bytes -= sent
        self.written += sent
        while sent and sent >= len(backlog[0]):
            sent -= len(backlog.popleft())
        if sent:
            backlog[0] = backlog[0][sent:]
        self._blocked = bool(backlog) and self.written < self._limit
        self._choose_events()

    def _give_up_output(self, reason: str) -> None:
        self._send_error = reason
        self._drop_output()

    def _drop_output(self) -> None:
        self.is_queueing = True
        self.pending.clear()
        self._backlog.clear()
        self._backlog_bytes = 0

    def _choose_events(self) -> None:
        events = (0 if self.stalled else select.EPOLLIN) | (select.EPOLLOUT if self._blocked else 0)
        if events != self._events and not self.closed:
            self._events = events
            self.pump.await_events(self.sock, events)


def _first(chunks: Iterable[memoryview], size: int) -> Iterator[memoryview]:
    for chunk in chunks:
        yield chunk[:size]
        if (size := size - len(chunk)) <= 0:
            return


def _describe(error: OSError) -> str:
    return os.strerror(error.errno or 0).lower()
