"""Passes frames between two devices, each way after a delay, since not every kernel has netem."""

import contextlib
import select
import socket
import threading
from collections import deque
from time import monotonic
from typing import NoReturn

_EVERY_PROTOCOL = 3
# A virtual cable leaves checksums and segmentation for later, and this header says so.
_SOL_PACKET, _PACKET_VNET_HDR = 263, 15
_FRAME_BYTES, _BUFFER_BYTES = 2**17, 2**23
_MAX_FRAMES = 1000


def start_relay(one: str, other: str, seconds: float) -> None:
    threading.Thread(target=_relay, args=([_tap(one), _tap(other)], seconds), daemon=True).start()


def _tap(device: str) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    sock.bind((device, _EVERY_PROTOCOL))
    return sock


def _relay(taps: list[socket.socket], seconds: float) -> NoReturn:
    waiting = deque[tuple[float, socket.socket, bytes]]()
    while True:
        patience = max(waiting[0][0] - monotonic(), 0) if waiting else None
        for tap in select.select(taps, [], [], patience)[0]:
            with contextlib.suppress(OSError):  # while it is unplugged
                frame = tap.recv(_FRAME_BYTES)
                if len(waiting) < _MAX_FRAMES:
                    waiting.append((monotonic() + seconds, taps[tap is taps[0]], frame))
        while waiting and waiting[0][0] <= monotonic():
            _, tap, frame = waiting.popleft()
            with contextlib.suppress(OSError):
                tap.send(frame)
