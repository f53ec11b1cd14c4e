"""What a TCP socket has in the kernel, how it is getting on, and how to have it dropped."""

import fcntl
import socket
import struct
import sys
from enum import IntEnum
from typing import NamedTuple

# For SO_LINGER.
RESET_ON_CLOSE = struct.pack("ii", 1, 0)
# The fields of Linux's `tcp_info` that `Delivery` has. The peer's window follows since Linux 5.4.
_TCP_INFO = struct.Struct("BBBB20xI24xII8xI48xQ12xI")
_WINDOW = slice(228, 232)
# Retransmissions, and since Linux 4.19 those of them that the peer already had.
_RETRANSMITTED, _NEEDLESS = slice(100, 104), slice(216, 220)
_CLOSED = 7
# Longer than any TCP delays an acknowledgement.
_ANSWER_SECONDS = 0.25


class Queue(IntEnum):
    UNREAD = 0x541B
    UNACKNOWLEDGED = 0x5411
    UNSENT = 0x894B


def queued(sock: socket.socket | int, queue: Queue) -> int:
    return int(struct.unpack("I", fcntl.ioctl(sock, queue, bytes(4)))[0])


class Delivery(NamedTuple):
    state: int
    # Not 0 while TCP is making up for a loss.
    recovery: int
    retransmissions: int
    # Of the peer's window, since the peer last answered.
    probes: int
    segments_in_flight: int
    ms_since_data: int
    ms_since_ack: int
    round_trip_us: int
    bytes_acknowledged: int
    segments_received: int
    # The peer's window is not shut. An older kernel shows that only by sending something again.
    has_room: bool

    @property
    def has_heard_peer(self) -> bool:
        return self.state != _CLOSED and self.segments_received > 0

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
    info = bytes(_WINDOW.stop)
    if sock.family == socket.AF_INET:
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _WINDOW.stop)
    fields = _TCP_INFO.unpack_from(info)
    has_room = any(info[_WINDOW]) if len(info) == _WINDOW.stop else fields[2] > 0
    return Delivery._make((*fields, has_room))


def lost_segments(sock: socket.socket) -> int:
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _NEEDLESS.stop)
    again, needless = (
        int.from_bytes(info[it], sys.byteorder) for it in (_RETRANSMITTED, _NEEDLESS)
    )
    return again - needless
