"""The UDP sockets of the heartbeat paths."""

import contextlib
import errno
import logging
import socket

import trio

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.rmt.core.heartbeat import MAX_DATAGRAM, AnyPath, Path
from cagw.system.interfaces import IP_FREEBIND

log = logging.getLogger(__name__)

LOW_DELAY = 0x10


class PathSocket:
    """One heartbeat path: a UDP socket on this node's address, which sends to the partner's.

    `partner` is None while the partner's address on this path is unknown.
    """

    def __init__(self, node: str, path: AnyPath, own: Address, partner: Address | None) -> None:
        self.path = path
        self.own = own
        self.partner = partner
        self._sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sock.setblocking(False)
        self._sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, LOW_DELAY)
        try:
            self._bind(node, own)
        except OSError as error:
            self._sock.close()
            place = f"nodes.{node}.{path}" if isinstance(path, Path) else "the IOCs' network"
            raise UserError(
                f"{place}: cannot listen on {own}: {error.strerror}; "
                "check the address, --node and pair.heartbeat_port"
            ) from None

    def _bind(self, node: str, own: Address) -> None:
        try:
            self._sock.bind(own)
        except OSError as error:
            # A host that boots with its private cable out has no such address yet, and must serve.
            if error.errno != errno.EADDRNOTAVAIL or self.path is not Path.PRIVATE:
                raise
            log.warning("nodes.%s.private: no interface has %s; waiting for it", node, own.host)
            self._sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
            self._sock.bind(own)

    def send(self, datagram: bytes) -> None:
        # The partner notices a path that fails, and reports it.
        with contextlib.suppress(OSError):
            if self.partner:
                self._sock.sendto(datagram, self.partner)

    async def receive(self) -> tuple[bytes, str]:
        while True:
            await trio.lowlevel.wait_readable(self._sock)
            with contextlib.suppress(OSError):
                datagram, sender = self._sock.recvfrom(MAX_DATAGRAM)
                return datagram, sender[0]

    def close(self) -> None:
        self._sock.close()
