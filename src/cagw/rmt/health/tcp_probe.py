"""Finds out whether a host is there, by asking it for a TCP connection."""

import socket
from contextlib import suppress
from typing import Literal

import trio

from cagw.ca.addresses import Address
from cagw.system.socket_queues import RESET_ON_CLOSE

Response = Literal["accepts", "refuses", "silent"]


async def probe_tcp(server: Address, source: str = "0.0.0.0", seconds: float = 1.5) -> Response:
    with suppress(OSError), trio.move_on_after(seconds), trio.socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
        await sock.bind((source, 0))
        try:
            await sock.connect(server)
        except ConnectionRefusedError:
            return "refuses"
        return "accepts"
    return "silent"
