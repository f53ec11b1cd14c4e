"""Asks the kernel and the network who has an address, and whether there is a way to it."""

import socket
from contextlib import suppress
from pathlib import Path

import trio

from cagw.driver.tcp.probes import hear_holders

_ARP_SECONDS = 0.3
_DISCARD_PORT = 9
_RESOLVED = 0x2


def has_route(host: str) -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        return sock.connect_ex((host, _DISCARD_PORT)) == 0


async def holders(device: str, address: str) -> tuple[set[str], bool]:
    """The hardware addresses of the other hosts that have it, and whether all would be among them.

    Without a privilege there is only the kernel's table, which has one at most.
    """
    found: set[str] = set()
    with suppress(PermissionError):
        with trio.move_on_after(_ARP_SECONDS):
            await hear_holders(device, address, lambda hardware: found.add(hardware.hex(":")))
        return found, True
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.sendto(b"", (address, _DISCARD_PORT))
    await trio.sleep(_ARP_SECONDS)
    return _in_table(address), False


def _in_table(address: str) -> set[str]:
    rows = [line.split() for line in Path("/proc/net/arp").read_text().splitlines()[1:]]
    return {row[3] for row in rows if row[0] == address and int(row[2], 16) & _RESOLVED}
