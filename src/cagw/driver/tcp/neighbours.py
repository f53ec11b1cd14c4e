"""Drops the packets that wait in the kernel for an answer to ARP.

They outlive the socket that sent them, and go out when a cable is mended. One of them may be a
write whose client has since written again through the partner. TCP sends any other again.
"""

import errno
import socket

from pyroute2 import IPRoute, NetlinkError

# The one state of a neighbour in which packets wait for it.
_INCOMPLETE = 0x01


def drop_waiting_packets() -> None:
    """It blocks. Raises OSError."""
    try:
        with IPRoute() as kernel:
            for each in list(kernel.get_neighbours(family=socket.AF_INET)):
                if each["state"] & _INCOMPLETE:
                    _forget(kernel, each["ifindex"], each.get("NDA_DST"))
    except NetlinkError as error:
        raise OSError(error.code, f"cannot edit the neighbour table: {error}") from None


def _forget(kernel: IPRoute, device: int, address: str) -> None:
    try:
        kernel.neigh("del", ifindex=device, dst=address, family=socket.AF_INET)
    except NetlinkError as error:
        if error.code != errno.ENOENT:
            raise
