"""Tells the host's connection tracking of the circuits that come and go without a handshake.

A stateful firewall drops what conntrack calls invalid. That is every segment of a circuit which was
here before, since its entry has the sequence numbers of that time. With `nf_conntrack_tcp_loose`
off it is also every segment of one that was not. So each circuit gets a new entry, as established,
before its first segment. The entry is liberal: conntrack has not seen the window scales, and so
must leave the sequence numbers to TCP.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterable
from pathlib import Path

from cagw.ca.addresses import Address
from cagw.rmt.ipc.tcp_state import Ends
from cagw.system.netlink import CREATE, attribute, message

_SETTINGS = Path("/proc/sys/net/netfilter")
_NETLINK_NETFILTER = 12
_NEW, _DELETE = 0x100, 0x102
_NESTED = 0x8000
# The attributes of linux/netfilter/nfnetlink_conntrack.h, level by level.
_ORIGINAL, _REPLY, _STATUS, _PROTOINFO, _TIMEOUT = 1, 2, 3, 4, 7
_IP, _PROTO = 1, 2
_SOURCE, _DESTINATION = 1, 2
_NUMBER, _SOURCE_PORT, _DESTINATION_PORT = 1, 2, 3
_TCP, _STATE, _FLAGS_ORIGINAL, _FLAGS_REPLY = 1, 1, 4, 5
_SEEN_REPLY, _ASSURED, _CONFIRMED, _FIXED_TIMEOUT = 0x2, 0x4, 0x8, 0x400
_ESTABLISHED, _BE_LIBERAL = 3, 0x8
# Until its first segment, from which on the host's own timeouts hold.
_UNUSED_SECONDS = 300
# Long enough for a question and its answer, even if ARP has to ask twice.
_BRIEF_SECONDS = 3
# The refusals of one batch must fit into the socket's buffer.
_CIRCUITS_PER_BATCH = 50
_REFUSAL = struct.Struct("16xi4xH")


def is_tracking() -> bool:
    """The kernel tracks only while a rule needs it, and then the heartbeats have entries."""
    return bool(_setting("nf_conntrack_count"))


def is_loose() -> bool:
    """Whether conntrack takes up a connection whose handshake it has not seen."""
    return _setting("nf_conntrack_tcp_loose") != 0


class Conntrack:
    """No call raises, since a circuit may work without its entry. A failure sets `complaint`."""

    def __init__(self) -> None:
        # Why the last change failed.
        self.complaint = ""
        # It is kept, because closing it takes milliseconds, for which a move would pause.
        self._sock: socket.socket | None = None

    def admit(self, circuits: Iterable[Ends]) -> None:
        """For circuits that go on here."""
        self._replace(circuits, _established(0, _UNUSED_SECONDS))

    def admit_briefly(self, circuits: Iterable[Ends]) -> None:
        """For circuits that are only asked or reset. One that is alive here would be cut off."""
        self._replace(circuits, _established(_FIXED_TIMEOUT, _BRIEF_SECONDS))

    def forget(self, circuits: Iterable[Ends]) -> None:
        """For circuits that have left without a FIN, whose entries would stay for days."""
        self._replace(circuits, b"")

    def check(self, server: Address) -> None:
        """Finds a reason for complaint before a circuit does. No client has port 0."""
        self.forget([Ends(server, Address(server.host, 0))])

    def _replace(self, circuits: Iterable[Ends], entry: bytes) -> None:
        if not is_tracking():
            self.complaint = ""
            return
        requests = []
        for server, client in circuits:
            original = _tuple(_ORIGINAL, client, server)
            requests.append(_request(_DELETE, 0, original))
            if entry:
                # Without NLM_F_EXCL this mends an entry that a segment has made in between.
                requests[-1] += _request(
                    _NEW, CREATE, original + _tuple(_REPLY, server, client) + entry
                )
        failure = 0
        try:
            for start in range(0, len(requests), _CIRCUITS_PER_BATCH):
                batch = b"".join(requests[start : start + _CIRCUITS_PER_BATCH])
                failure = self._exchange(batch) or failure
        except OSError as error:
            failure = error.errno or errno.EIO
        if requests:
            self.complaint = _explained(failure) if failure else ""

    def _exchange(self, requests: bytes) -> int:
        """The kernel has done them when `send` returns, and answers only those that it refuses."""
        if self._sock is None:
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._sock = socket.socket(socket.AF_NETLINK, kind, _NETLINK_NETFILTER)
        self._sock.send(requests)
        failure = 0
        with contextlib.suppress(BlockingIOError):
            while True:
                code, request = _REFUSAL.unpack(self._sock.recv(_REFUSAL.size))
                if (-code, request) != (errno.ENOENT, _DELETE):
                    failure = -code
        return failure


def _explained(code: int) -> str:
    remedy = {
        errno.EPERM: "give rmt-driver CAP_NET_ADMIN",
        errno.ENOMEM: "raise net.netfilter.nf_conntrack_max",
    }.get(code, "load the kernel's module nf_conntrack_netlink")
    return (
        f"conntrack cannot be told of circuits that move ({os.strerror(code)}), "
        f"so a stateful firewall would drop them; {remedy}"
    )


def _setting(name: str) -> int | None:
    try:
        return int((_SETTINGS / name).read_bytes())
    except (OSError, ValueError):
        return None


def _established(status: int, seconds: int) -> bytes:
    flags_and_mask = bytes([_BE_LIBERAL, _BE_LIBERAL])
    tcp = _nest(
        _TCP,
        attribute(_STATE, bytes([_ESTABLISHED])),
        attribute(_FLAGS_ORIGINAL, flags_and_mask),
        attribute(_FLAGS_REPLY, flags_and_mask),
    )
    return (
        attribute(_STATUS, (status | _SEEN_REPLY | _ASSURED | _CONFIRMED).to_bytes(4))
        + attribute(_TIMEOUT, seconds.to_bytes(4))
        + _nest(_PROTOINFO, tcp)
    )


def _tuple(kind: int, source: tuple[str, int], destination: tuple[str, int]) -> bytes:
    hosts = _nest(
        _IP,
        attribute(_SOURCE, socket.inet_aton(source[0])),
        attribute(_DESTINATION, socket.inet_aton(destination[0])),
    )
    ports = _nest(
        _PROTO,
        attribute(_NUMBER, bytes([socket.IPPROTO_TCP])),
        attribute(_SOURCE_PORT, source[1].to_bytes(2)),
        attribute(_DESTINATION_PORT, destination[1].to_bytes(2)),
    )
    return _nest(kind, hosts, ports)


def _request(kind: int, flags: int, attributes: bytes) -> bytes:
    return message(kind, flags, bytes([socket.AF_INET, 0, 0, 0]) + attributes)


def _nest(kind: int, *attributes: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(attributes))
