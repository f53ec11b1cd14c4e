"""Resets the circuits that were left on an address that has moved here."""

import contextlib
import logging
import socket
import sys
from collections.abc import Sequence
from pathlib import Path

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.driver.builtin.addresses import AddressKeeper
from cagw.driver.tcp.conntrack import Conntrack, is_tracking
from cagw.rmt.ipc.tcp_state import Ends

log = logging.getLogger(__name__)

# Nothing says whether it worked, and Linux answers a circuit's stray ACKs twice a second at most.
_PAUSES = (0, 0.05, 0.5, 1, 2, 4)
_BURST, _BURST_SECONDS = 50, 0.002
_SOCKETS, _ESTABLISHED = Path("/proc/self/net/tcp"), "01"


async def reset(
    server: Address, clients: Sequence[Address], keeper: AddressKeeper, conntrack: Conntrack
) -> None:
    if not clients:
        return
    log.info("resetting %d circuits on %s", len(clients), server.host)
    with packets.raw_socket() as sock:
        for pause in _PAUSES:
            await trio.sleep(pause)
            if keeper.holds(server.host) and is_tracking():
                conntrack.admit_briefly(Ends(server, it) for it in set(clients) - alive(server))
            for count, client in enumerate(clients, 1):
                if not keeper.holds(server.host):
                    break
                for stray in packets.strays(server, client):
                    with contextlib.suppress(OSError):
                        sock.sendto(stray, (client.host, 0))
                if count % _BURST == 0:
                    await trio.sleep(_BURST_SECONDS)


def alive(server: Address) -> set[Address]:
    """The clients that have an established socket on this host."""
    rows = [line.split(maxsplit=4) for line in _SOCKETS.read_text().splitlines()[1:]]
    return {_end(row[2]) for row in rows if row[3] == _ESTABLISHED and _end(row[1]) == server}


def _end(text: str) -> Address:
    host, port = (int(each, 16) for each in text.split(":"))
    return Address(socket.inet_ntoa(host.to_bytes(4, sys.byteorder)), port)
