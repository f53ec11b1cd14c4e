"""Takes the ports that a gateway serves on, or in a rehearsal only tries them.

A rehearsal may run beside the gateway that it is about, so it must take no client from that one.
It listens on nothing, and has a port only for the moment of the trial.
"""

import errno
import socket
from collections.abc import Callable
from contextvars import ContextVar

from cagw.ca.addresses import Address
from cagw.gateway.net.datagrams import udp_socket
from cagw.system.interfaces import IP_FREEBIND

# Set during a rehearsal. Told of a TCP port that is in use, and whether a start needs just that
# one, it says whether to go on as if the port were free.
rehearsal = ContextVar[Callable[[Address, bool], bool] | None]("rehearsal", default=None)


def take_tcp(
    address: Address, may_be_absent: bool = False, is_required: bool = True
) -> socket.socket:
    """`may_be_absent` is for an address that this host may get only later."""
    overlook = rehearsal.get()
    sock = socket.socket()
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, may_be_absent)
        sock.bind(address)
        if not overlook:
            sock.listen(socket.SOMAXCONN)
    except OSError as error:
        sock.close()
        if error.errno == errno.EADDRINUSE and address.port:
            is_overlooked = overlook and overlook(address, is_required)
            if is_overlooked or not is_required:
                return take_tcp(Address(address.host, 0), may_be_absent)
        raise
    return sock


def share_udp(address: Address, may_be_absent: bool = False) -> socket.socket:
    """Every server that shares the port hears broadcasts, and only one hears the rest."""
    sock = udp_socket(address, shared=True, may_be_absent=may_be_absent)
    if rehearsal.get():
        sock.close()
        return udp_socket(Address(address.host, 0), may_be_absent=may_be_absent)
    return sock
