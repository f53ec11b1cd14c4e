"""How many bytes a TCP socket has in the kernel, and how to have them dropped."""

import fcntl
import socket
import struct
from enum import IntEnum

# For SO_LINGER.
RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Queue(IntEnum):
    UNREAD = 0x541B
    UNACKNOWLEDGED = 0x5411
    UNSENT = 0x894B


def queued(sock: socket.socket | int, queue: Queue) -> int:
    return int(struct.unpack("I", fcntl.ioctl(sock, queue, bytes(4)))[0])
