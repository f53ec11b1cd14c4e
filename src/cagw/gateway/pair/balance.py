"""Which node a search reply names, and by which of its addresses. No I/O.

A gateway that knows of its partner only by signals uses this module, and no other of the pair's.
"""

import hashlib
import math
import socket
import zlib
from collections.abc import Callable, Iterable
from time import monotonic

from cagw.ca import wire
from cagw.gateway.downstream.answers import Role, Search
from cagw.gateway.downstream.search_replies import Server
from cagw.gateway.setup.options import Pairing
from cagw.gateway.setup.settings import Settings
from cagw.gateway.upstream.iocs import Iocs
from cagw.rmt.ipc.lease import Lease

_REMEMBER_SECONDS = 30.0
_REMEMBER_SEARCHES = 200_000
# A node holds a request for a channel for 10 s before it sends the client back to search again.
_SENT_BACK_SECONDS = 9.0


class PairRole(Role):
    """It answers only while its lease is active, and names only a partner that can serve."""

    has_partner = True

    def __init__(self, settings: Settings, pairing: Pairing, lease: Lease, iocs: Iocs) -> None:
        super().__init__()
        # Both nodes reckon the same tag, so neither answers the other's searches.
        self.tag = zlib.crc32(repr(sorted([pairing.own, pairing.partner])).encode()) | 1
        self._prefix = settings.prefix
        self._pairing = pairing
        self._lease = lease
        self._iocs = iocs
        self._balancer = Balancer(pairing.balance, pairing.first)
        supervision = settings.supervision
        self._own_address = _number(pairing.own.host) if supervision else wire.SENDER_ADDRESS
        self._service = service = supervision.service if supervision else None
        self._floating = {
            node: _number(host) for node, host in (service.addresses.items() if service else ())
        }
        # The names of the two nodes' status PVs.
        self._own_names: set[bytes] = set()
        self._partner_names: set[bytes] = set()

    def on_own_names(self, names_under: Callable[[str], Iterable[bytes]]) -> None:
        self._own_names.update(names_under(self._prefix))
        if self._pairing.partner_prefix:
            self._partner_names.update(names_under(self._pairing.partner_prefix))

    def is_elsewhere(self, real_name: bytes) -> bool:
        return real_name in self._partner_names and real_name not in self._own_names

    def server_for(self, search: Search, real_name: bytes, port: int) -> Server | None:
        lease = self._lease
        if not lease.active:
            return None
        # A status PV belongs to one host. On a service address its circuit would move to the
        # partner, which lacks the PV, just when the PV has a fault to show.
        if real_name in self._own_names:
            return Server(self._own_address, port)
        if real_name in self._partner_names:
            return self._partner() if lease.partner_fit or lease.partner_reachable else None
        to_partner = self._balancer.names_partner(
            *search, lease.partner_fit, monotonic(), self._iocs.lost_at
        )
        if service := self._service:
            home = service.partner if to_partner else service.own
            if home in (lease.partner_addresses if to_partner else lease.held):
                return Server(self._floating[home], port, to_partner)
        return self._partner() if to_partner else Server(self._own_address, port)

    def _partner(self) -> Server:
        host, port = self._pairing.partner
        return Server(_number(host), port, is_partner=True)


def _number(host: str) -> int:
    return int.from_bytes(socket.inet_aton(host))


class Balancer:
    """A repeated search gets the same answer, or libca warns of one PV on two servers.

    One that is repeated after a pause comes from a client that the partner could not serve. This
    node has the PV, so it names itself. That does not follow if an IOC was lost meanwhile, or the
    pause was long, because a client uses the same id again after an IOC's reboot.
    """

    def __init__(self, mode: str, first: bool) -> None:
        self._mode = mode
        self._first = first
        self._partners_turn = True
        # Two generations, so that forgetting costs nothing.
        # Each has whether the partner was named, and when.
        self._recent: dict[Search, tuple[bool, float]] = {}
        self._older: dict[Search, tuple[bool, float]] = {}
        self._rotate_at = 0.0

    def names_partner(
        self,
        client: tuple[str, int],
        search_id: int,
        name: bytes,
        partner_fit: bool,
        now: float,
        ioc_lost_at: float = -math.inf,
    ) -> bool:
        if self._mode == "off":
            return False
        if now >= self._rotate_at or len(self._recent) >= _REMEMBER_SEARCHES:
            self._older, self._recent = self._recent, {}
            self._rotate_at = now + _REMEMBER_SECONDS
        search = client, search_id, name
        earlier = self._recent.get(search) or self._older.get(search)
        if not partner_fit:
            choice = False
        elif earlier and now < earlier[1] + _REMEMBER_SECONDS:
            was_sent_back = ioc_lost_at < earlier[1] <= now - _SENT_BACK_SECONDS
            choice = earlier[0] and not was_sent_back
        else:
            choice = self._choose(client, name)
        self._recent[search] = choice, now
        return choice

    def _choose(self, client: tuple[str, int], name: bytes) -> bool:
        if self._mode == "alternate":
            self._partners_turn = not self._partners_turn
            return self._partners_turn
        key = name if self._mode == "pv" else f"{client[0]}:{client[1]}".encode()
        # Both nodes reckon the same, so a failover moves nothing.
        on_first = hashlib.blake2s(key, digest_size=1).digest()[0] % 2 == 0
        return on_first != self._first
