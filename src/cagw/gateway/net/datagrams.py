"""UDP sockets."""

import logging
import socket
from collections.abc import Callable, Iterable

from cagw.ca.addresses import Address
from cagw.system.interfaces import IP_FREEBIND

log = logging.getLogger(__name__)

# A client with many channels sends its searches in one burst. The kernel may grant less.
_BUFFER_BYTES = 4 * 2**20


def udp_socket(
    bind_to: Address, shared: bool = False, may_be_absent: bool = False
) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, may_be_absent)
        sock.bind(bind_to)
    except OSError:
        sock.close()
        raise
    return sock


def join_group(sock: socket.socket, group: str, interface: str) -> None:
    membership = socket.inet_aton(group) + socket.inet_aton(interface)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)


class Broadcaster:
    """Sends to every address of a list, and logs a failure when it begins."""

    def __init__(
        self, what: str, host: str, ttl: int, targets: Callable[[], Iterable[Address]]
    ) -> None:
        self.sock = udp_socket(Address(host, 0))
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        self._what = what
        self._targets = targets
        self._failing: set[Address] = set()

    def send(self, datagram: bytes) -> None:
        for target in self._targets():
            try:
                self.sock.sendto(datagram, target)
            except BlockingIOError:
                pass
            except OSError as error:
                if target not in self._failing:
                    self._failing.add(target)
                    log.warning("cannot send %s to %s: %s", self._what, target, error.strerror)
            else:
                self._failing.discard(target)
