"""What a TCP socket has in the kernel, how it is getting on, and how to have it dropped."""

import fcntl
import socket
import struct
from enum import IntEnum
from typing import NamedTuple

# For SO_LINGER.
RESET_ON_CLOSE = struct.pack("ii", 1, 0)
# The fields of Linux's `tcp_info` that `Delivery` has.
_TCP_INFO = struct.Struct("xBxB20xI24xII8xI")
# Longer than any TCP delays an acknowledgement.
_ANSWER_SECONDS = 0.25


class Queue(IntEnum):
    UNREAD = 0x541B
    UNACKNOWLEDGED = 0x5411
    UNSENT = 0x894B


def queued(sock: socket.socket | int, queue: Queue) -> int:
    return int(struct.unpack("I", fcntl.ioctl(sock, queue, bytes(4)))[0])


class Delivery(NamedTuple):
    # Not 0 while TCP is making up for a loss.
    recovery: int
    # Of the peer's window, since the peer last answered.
    probes: int
    segments_in_flight: int
    ms_since_data: int
    ms_since_ack: int
    round_trip_us: int

    @property
    def awaits_answer(self) -> bool:
        """The peer's kernel owes one. That of a process which is merely not reading owes none."""
        return bool(self.segments_in_flight or self.probes)

    def is_unanswered(self, waited: float, patience: float = _ANSWER_SECONDS) -> bool:
        """That answer is overdue. It has been awaited for no longer than `waited` seconds."""
        return self.awaits_answer and min(self.silence, waited) > patience

    @property
    def silence(self) -> float:
        """Seconds since anything came from the peer."""
        return min(self.ms_since_data, self.ms_since_ack) / 1000


def delivery(sock: socket.socket) -> Delivery:
    """A local socket, such as the one to the gateway's own PVs, has nothing on its way."""
    info = bytes(_TCP_INFO.size)
    if sock.family == socket.AF_INET:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    return Delivery(*_TCP_INFO.unpack(info))
