"""A link's frames, served by the pump, so that one can go out in the middle of a pass."""

import os
import select
import socket
from collections.abc import Callable

import trio

from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.links.partner_link import SIGNATURE_BYTES, Link

MAX_UNSENT = 64 * 2**20
_READS_PER_PASS = 4


class FrameSocket:
    """It passes on only whole frames with a right signature, in order. A bad one closes it."""

    def __init__(
        self, pump: Pump, link: Link, on_frames: Callable[[list[bytes]], None], wake_at: int = 1
    ) -> None:
        """Less input than `wake_at` bytes waits for `read`."""
        self.ended = trio.Event()
        self.complaint = ""
        self._pump = pump
        self._sock = socket.socket(fileno=os.dup(link.fileno()))
        self._incoming, self._outgoing, self._input = link.hand_over()
        self._on_frames = on_frames
        self._unsent = bytearray()
        self._wake_at, self._low_water = wake_at, 1
        self._is_closed = False
        pump.watch(self._sock, self._on_ready)

    def send(self, body: bytes) -> None:
        data = len(body).to_bytes(4) + body + self._outgoing.sign(body)
        if not self._unsent:
            if (sent := self._write(data)) == len(data) or self._is_closed:
                return
            data = data[sent:]
            self._pump.await_events(self._sock, select.EPOLLIN | select.EPOLLOUT)
        if len(self._unsent) > MAX_UNSENT:
            self.close("it does not keep up with the journal")
        else:
            self._unsent += data

    def read(self) -> None:
        """Take what has arrived."""
        buffer, has_ended = self._pump.buffer, False
        for _ in range(0 if self._is_closed else _READS_PER_PASS):
            try:
                size = self._sock.recv_into(buffer)
            except BlockingIOError:
                break
            except OSError:
                size = 0
            self._input += buffer[:size]
            if size < len(buffer):
                has_ended = not size
                break
        if frames := self._split():
            self._on_frames(frames)
        if has_ended:
            self.close()
        # The rest of a frame may be shorter than what it takes to wake the pump.
        low_water = 1 if self._input else self._wake_at
        if low_water != self._low_water and not self._is_closed:
            self._low_water = low_water
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, low_water)

    def close(self, complaint: str = "") -> None:
        if not self._is_closed:
            self._is_closed, self.complaint = True, complaint
            self._pump.discard(self._sock)
            self._input.clear()
            self.ended.set()

    def _split(self) -> list[bytes]:
        data, position = self._input, 0
        frames: list[bytes] = []
        while position + 4 <= len(data):
            end = position + 4 + int.from_bytes(data[position : position + 4])
            if end + SIGNATURE_BYTES > len(data):
                break
            body, position = bytes(data[position + 4 : end]), end + SIGNATURE_BYTES
            if not self._incoming.is_right(body, data[end:position]):
                self.close("a frame has a bad signature; compare the key files")
                return frames
            frames.append(body)
        del data[:position]
        return frames

    def _on_ready(self, events: int) -> None:
        if events & select.EPOLLOUT and self._unsent:
            del self._unsent[: self._write(self._unsent)]
            if not (self._unsent or self._is_closed):
                self._pump.await_events(self._sock, select.EPOLLIN)
        if events & ~select.EPOLLOUT:
            self.read()

    def _write(self, data: bytes | bytearray) -> int:
        try:
            return self._sock.send(data, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return 0
        except OSError:  # reading ends it, after what the other end said before it left
            return len(data)
