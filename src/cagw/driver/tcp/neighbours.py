"""Drops the packets that wait in the kernel for an answer to ARP.

They outlive the socket that sent them, and go out when a cable is mended. One of them may be a
write whose client has since written again through the partner. TCP sends any other again.
"""

import errno
import socket
import struct

from cagw.system import netlink

# From linux/rtnetlink.h and linux/neighbour.h.
_RTM_DELNEIGH, _RTM_GETNEIGH, _NDA_DST = 29, 30, 1
# The one state of a neighbour in which packets wait for it.
_NUD_INCOMPLETE = 0x01
# struct ndmsg: the family, the device and the state.
_NEIGHBOUR = struct.Struct("BiH2x")


def drop_waiting_packets() -> None:
    """It blocks. Raises OSError."""
    of_ipv4 = _NEIGHBOUR.pack(socket.AF_INET, 0, 0)
    try:
        for entry in netlink.ask_routing(_RTM_GETNEIGH, netlink.DUMP, of_ipv4):
            _, device, state = _NEIGHBOUR.unpack_from(entry)
            if state & _NUD_INCOMPLETE:
                _forget(device, netlink.attributes(entry[_NEIGHBOUR.size :])[_NDA_DST])
    except OSError as error:
        raise OSError(error.errno, f"cannot edit the neighbour table: {error.strerror}") from None


def _forget(device: int, address: bytes) -> None:
    which = _NEIGHBOUR.pack(socket.AF_INET, device, 0) + netlink.attribute(_NDA_DST, address)
    try:
        netlink.ask_routing(_RTM_DELNEIGH, 0, which)
    except OSError as error:
        if error.errno != errno.ENOENT:
            raise
