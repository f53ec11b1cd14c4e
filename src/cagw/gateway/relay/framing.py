"""Cuts a stream's input into messages, and sends the output of a pass.

`Stream` in `net/stream.py` adds what is rare: a peer that does not keep up, and the stream's end.
"""

from __future__ import annotations

import select
import socket
from time import monotonic
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.gateway.relay.octets import append, u16, u32

if TYPE_CHECKING:
    from typing import Any

    from cagw.ca.wire import Header, Payload

# A payload up to this size is copied for each client. A larger one is shared.
COPIED_BYTES = 1024
_SMALL_PAYLOAD, _EXTENDED = wire.SMALL_PAYLOAD, 0xFFFF
# After a read of this size there is probably more, which should not be left to gather.
_FLOOD_BYTES = 65536
_READABLE, _WRITABLE = select.EPOLLIN, select.EPOLLOUT
_NO_SIGNAL = int(socket.MSG_NOSIGNAL)
# This makes a named tuple without its constructor, which is in Python.
_new_tuple, _Header = tuple.__new__, wire.Header


class Framer:
    """`on_message` is called for whole messages, in order, and never while it is `stalled`.

    A stream that has anything in `pending` is in the pump's `dirty`.
    """

    def __init__(self, pump: Any, sock: socket.socket, is_shared: bool = False) -> None:
        """Many wait for the input of a stream that is shared, so it must not fall behind theirs."""
        self.pump = pump
        self.sock = sock
        self.closed = self.stalled = False
        # Set when too much output is unsent, until half of it has gone.
        self.congested = False
        # Output has to join the backlog, and cannot go straight to the kernel.
        self.is_queueing = False
        # Positions in the two streams of bytes: taken from the kernel, and given to it.
        self.received = self.written = 0
        self.heard_at = pump.now
        # The output of this pass.
        self.pending = bytearray()
        # The input that has not been handled. A pass has ended before it did, if it is behind.
        self.input = b""
        self.is_behind = False
        # A large message that is being read, and how much of its payload has come.
        self.large: tuple[Header, bytearray] | None = None
        self.large_filled = self.large_head = 0
        # Of a message that is being skipped: what is still to come, and its whole length.
        self.to_skip = self.skipped_length = 0
        self._is_shared = is_shared
        self._buffer = pump.buffer
        self._receive, self._send = sock.recv_into, sock.send
        pump.watch(sock, self.on_ready, is_shared)

    def take_shortcut(self, data: bytes, position: int) -> int:
        """Handle any leading messages without `on_message`, and return where they end."""
        return position

    def send(self, data: Payload) -> None:
        if not self.pending:
            self.pump.dirty.append(self)
        try:
            self.pending += data
        except MemoryError:
            self.on_out_of_memory()

    def send_parts(self, head: bytes, payload: Payload) -> None:
        self.send(head)
        if len(payload) > COPIED_BYTES:
            self.share(head, payload)
        elif payload:
            self.send(payload)

    def copy(self, data: bytes, start: int, end: int) -> int:
        """Send a part of the data. Returns where it begins in `pending`, or -1 if it is lost."""
        at = len(self.pending)
        if not at:
            self.pump.dirty.append(self)
        try:
            append(self.pending, data, start, end)
        except MemoryError:
            self.on_out_of_memory()
            return -1
        return at

    def flush(self) -> None:
        if self.pending and not self.is_queueing:
            try:
                sent = self._send(self.pending, _NO_SIGNAL)
            except OSError as error:
                sent = 0
                self.on_send_error(error)
            self.written += sent
            try:
                del self.pending[:sent]
            except MemoryError:  # what is left may have to be copied
                self.on_out_of_memory()
        if self.pending or self.is_queueing:
            self.flush_backlog()

    def on_ready(self, events: int) -> None:
        if events & _WRITABLE:
            self.on_writable()
        was_behind, self.is_behind = self.is_behind, False
        if self.stalled:
            if events & ~(_READABLE | _WRITABLE):
                self.on_hang_up()
        elif was_behind:
            self.parse(self.input)
        elif events & ~_WRITABLE:
            self._read()
        if self._is_shared and (was_behind or self.is_behind) and not self.closed:
            self.pump.favour(self.sock)

    def parse(self, data: bytes) -> None:
        try:
            self.input = data[self._dispatch(data) :]
        except wire.ProtocolError as error:
            self.close(str(error), at_fault=True)
        except Exception:
            self.close("internal error")
            raise

    def _read(self) -> None:
        large = self.large
        buffer = self._buffer if large is None else memoryview(large[1])[self.large_filled :]
        try:
            size = self._receive(buffer)
        except OSError as error:
            self.on_receive_error(error)
            return
        if not size:
            self.on_receive_error(None)
            return
        if not self.received:
            self.on_first_input()
        self.received += size
        self.heard_at = self.pump.now
        if size >= _FLOOD_BYTES:
            self.pump.hurry()
        if large is None:
            self._buffer = self.pump.buffer
            self.parse(self.input + buffer[:size])
        else:
            # Another array may follow, and what is read along with its header is copied twice.
            self._buffer = self.pump.buffer[:_SMALL_PAYLOAD]
            self.large_filled += size
            self.parse(b"")

    def _dispatch(self, data: bytes) -> int:
        if self.large is not None and self.large_filled == self.large[0].size:
            large, self.large = self.large, None
            self.on_message(large[0], large[1])
        position, length = self._skip(data, 0), len(data)
        while not (self.stalled or self.closed):
            position = self.take_shortcut(data, position)
            start = position + 16
            if start > length or self.stalled:
                break
            size, elements = u16(data, position + 2), u16(data, position + 6)
            if size == _EXTENDED:
                start += 8
                if start > length:
                    break
                size, elements = u32(data, position + 16), u32(data, position + 20)
            header = header_at(data, position, size, elements)
            if size > _SMALL_PAYLOAD and not self.admit_large(header):
                self.to_skip, self.skipped_length = size, start - position + size
                position = self._skip(data, start)
                continue
            if size % 8:
                raise wire.ProtocolError(f"a payload of {size} bytes is not a multiple of 8")
            if size <= length - start:
                position = start + size
                self.on_message(header, data[start:position])
                if position < length and monotonic() > self.pump.deadline and not self.closed:
                    self.is_behind = True
                    self.pump.come_back(self.sock)
                    break
            elif size > _SMALL_PAYLOAD:
                # The rest is read straight into its final place.
                payload, self.large_head = self.pump.large_buffers.take(size), start - position
                self.large, self.large_filled = (header, payload), length - start
                payload[: self.large_filled] = memoryview(data)[start:]
                return length
            else:
                break
        return position

    def _skip(self, data: bytes, start: int) -> int:
        skipped = min(self.to_skip, len(data) - start)
        self.to_skip -= skipped
        return start + skipped

    # The rest is for `Stream` and its subclasses to provide.

    def admit_large(self, header: Header) -> bool:
        """True to take a large payload, or False to skip it. May raise ProtocolError."""
        raise NotImplementedError

    def on_message(self, header: Header, payload: Payload) -> None:
        raise NotImplementedError

    def share(self, head: bytes, payload: Payload) -> None:
        """Send a payload without copying it. Its header is the last thing in `pending`."""
        raise NotImplementedError

    def flush_backlog(self) -> None:
        raise NotImplementedError

    def close(self, reason: str, at_fault: bool = False) -> None:
        raise NotImplementedError

    def on_receive_error(self, error: OSError | None) -> None:
        """None stands for the end of the input."""

    def on_send_error(self, error: OSError) -> None: ...
    def on_out_of_memory(self) -> None: ...
    def on_first_input(self) -> None: ...
    def on_writable(self) -> None: ...

    def on_hang_up(self) -> None:
        """The peer has reset a stream that is stalled."""


def header_at(data: bytes, at: int, size: int, elements: int) -> Header:
    fields = u16(data, at), size, u16(data, at + 4), elements, u32(data, at + 8), u32(data, at + 12)
    return _new_tuple(_Header, fields)
