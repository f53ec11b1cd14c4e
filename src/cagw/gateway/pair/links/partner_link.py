"""A signed stream of frames each way between the two workers.

Each end opens with a random challenge. A frame is a length, a body, and a MAC of the receiver's
challenge, the sender's name, the frame's number and the body, so none can be replayed or reordered.

Every call begins as a `Link`, which a trio task reads and writes. The journal then hands its link
to a `FrameSocket`, which the pump serves, because its frames must go out in the middle of a pass.
"""

import contextlib
import hashlib
import hmac
import math
import os
import secrets
import select
import socket
from collections.abc import Callable

import trio

from cagw.gateway.loop.pump import Pump
from cagw.system.socket_queues import Queue, lost_segments, queued

# The first frame is read before anything is known of its sender.
MAX_FIRST_BODY = 1024
MAX_BODY = 2**30
_CHALLENGE_BYTES = 16
_SIGNATURE_BYTES = 32
_READ_BYTES = 2**18
_MAGIC = b"CGL1"
_BAD_SIGNATURE = "a frame has a bad signature; compare the key files"
MAX_UNSENT = 64 * 2**20
_READS_PER_PASS = 4
# Clients wait while TCP makes up for a lost frame. Since Linux 6.15, TCP_RTO_MIN_US and
# TCP_DELACK_MAX_US let it do so sooner than after 0.2 s.
_QUICK_RECOVERY = {45: 30_000, 46: 20_000}


class BrokenLinkError(Exception):
    pass


class Signer:
    """One direction of a link. Each call counts a frame, so both ends must see every frame once."""

    def __init__(self, key: bytes, sender: str, challenge: bytes) -> None:
        self.frames = 0
        secret = hmac.digest(key, _MAGIC + sender.encode() + b"\0" + challenge, "sha256")
        # Keyed BLAKE2 is a MAC in one pass, and a frame is signed in every pass of the pump.
        self._keyed = hashlib.blake2b(key=secret, digest_size=_SIGNATURE_BYTES)

    def frame(self, body: bytes) -> bytes:
        return b"".join((len(body).to_bytes(4), body, self._sign(body)))

    def is_right(self, body: bytes, signature: bytes | bytearray) -> bool:
        return hmac.compare_digest(signature, self._sign(body))

    def _sign(self, body: bytes) -> bytes:
        self.frames += 1
        signature = self._keyed.copy()
        signature.update(self.frames.to_bytes(8))
        signature.update(body)
        return signature.digest()


class Link:
    """Call `open` first. The first frame must be small, because its sender is not yet proved."""

    def __init__(self, stream: trio.abc.Stream, patience: float = math.inf) -> None:
        """It raises TooSlowError when nothing has come for `patience` seconds."""
        self._stream = stream
        self._patience = patience
        self._input = bytearray()

    async def open(self, key: bytes, own: str, partner: str) -> None:
        challenge = secrets.token_bytes(_CHALLENGE_BYTES)
        await self._stream.send_all(challenge)
        self._incoming = Signer(key, partner, challenge)
        self._outgoing = Signer(key, own, await self._read(_CHALLENGE_BYTES))

    async def send(self, *bodies: bytes) -> None:
        await self._stream.send_all(b"".join(map(self._outgoing.frame, bodies)))

    async def receive(self) -> bytes:
        limit = MAX_BODY if self._incoming.frames else MAX_FIRST_BODY
        if (size := int.from_bytes(await self._read(4))) > limit:
            raise BrokenLinkError(f"a frame of {size} bytes is over the limit of {limit}")
        body, signature = await self._read(size), await self._read(_SIGNATURE_BYTES)
        if not self._incoming.is_right(body, signature):
            raise BrokenLinkError(_BAD_SIGNATURE)
        return body

    def fileno(self) -> int:
        assert isinstance(self._stream, trio.SocketStream)
        return self._stream.socket.fileno()

    def hand_over(self) -> tuple[Signer, Signer, bytearray]:
        """To another reader and writer: the two signers, and what has been read ahead."""
        return self._incoming, self._outgoing, self._input

    async def _read(self, size: int) -> bytes:
        while len(self._input) < size:
            with trio.fail_after(self._patience):
                more = await self._stream.receive_some(_READ_BYTES)
            if not more:
                raise trio.BrokenResourceError("it closed the connection")
            self._input += more
        data = bytes(memoryview(self._input)[:size])
        del self._input[:size]
        return data


class FrameSocket:
    """It passes on only whole frames with a right signature, in order. A bad one closes it."""

    def __init__(
        self, pump: Pump, link: Link, on_frames: Callable[[list[bytes]], None], wake_at: int = 1
    ) -> None:
        """Less input than `wake_at` bytes waits for `read`."""
        self.ended = trio.Event()
        self.complaint = ""
        # How many bytes it has been given to send.
        self.produced = 0
        self._pump = pump
        self._sock = socket.socket(fileno=os.dup(link.fileno()))
        for option, microseconds in _QUICK_RECOVERY.items():
            with contextlib.suppress(OSError):
                self._sock.setsockopt(socket.IPPROTO_TCP, option, microseconds)
        self._incoming, self._outgoing, self._input = link.hand_over()
        self._on_frames = on_frames
        self._unsent = bytearray()
        self._wake_at, self._low_water = wake_at, 1
        self._is_closed = False
        # Otherwise each node's frames would keep the other from gathering its updates.
        pump.watch(self._sock, self._on_ready, is_patient=True)

    def send(self, body: bytes) -> None:
        if self._is_closed:
            return
        data = self._outgoing.frame(body)
        self.produced += len(data)
        if not self._unsent:
            if (sent := self._write(data)) == len(data) or self._is_closed:
                return
            data = data[sent:]
            self._pump.await_events(self._sock, select.EPOLLIN | select.EPOLLOUT)
        if len(self._unsent) > MAX_UNSENT:
            self.close("it does not keep up with the journal")
        else:
            self._unsent += data

    def progress(self) -> tuple[int, int]:
        """How many bytes the other end's kernel has, and how many segments have been lost."""
        if self._is_closed:
            return 0, 0
        unacknowledged = len(self._unsent) + queued(self._sock, Queue.UNACKNOWLEDGED)
        return self.produced - unacknowledged, lost_segments(self._sock)

    def read(self, is_thorough: bool = False) -> None:
        """Take what has arrived, or as much of that as one pass has time for."""
        buffer, has_ended = self._pump.buffer, False
        reads = MAX_UNSENT // len(buffer) if is_thorough else _READS_PER_PASS
        for _ in range(0 if self._is_closed else reads):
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
            if end + _SIGNATURE_BYTES > len(data):
                break
            body, position = bytes(memoryview(data)[position + 4 : end]), end + _SIGNATURE_BYTES
            if not self._incoming.is_right(body, data[end:position]):
                self.close(_BAD_SIGNATURE)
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
