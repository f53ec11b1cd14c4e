"""Answers clients' searches, over UDP and TCP."""

from __future__ import annotations

import secrets
import socket
import zlib
from collections.abc import Container
from dataclasses import dataclass, field
from time import monotonic
from typing import TYPE_CHECKING, Protocol

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header, ProtocolError
from cagw.gateway.downstream.balance import Balancer
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.search_replies import SearchReplies, Server
from cagw.gateway.downstream.unserved import Unserved
from cagw.gateway.net.listeners import Listener
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.setup.limits import Overload
from cagw.gateway.setup.options import Pairing
from cagw.gateway.setup.settings import Settings
from cagw.gateway.upstream.compiled import hot
from cagw.gateway.upstream.pv import Pv
from cagw.gateway.upstream.pv_table import PvTable

if TYPE_CHECKING:
    from cagw.gateway.downstream.client import ClientCircuit

# Long enough to bridge a client's own back-off while an IOC boots.
_SEARCH_PATIENCE = 5.0


class Role(Protocol):
    @property
    def active(self) -> bool: ...
    @property
    def partner_fit(self) -> bool: ...
    @property
    def partner_reachable(self) -> bool: ...
    @property
    def partner_addresses(self) -> tuple[str, ...]: ...
    @property
    def held(self) -> tuple[str, ...]: ...


class Unsupervised:
    """Without `rmtd` a worker always answers, and knows of a partner only by signals."""

    active = True
    partner_fit = False
    partner_reachable = False
    held: tuple[str, ...] = ()
    partner_addresses: tuple[str, ...] = ()


class Answers:
    """A node that is not master looks every PV up as well, and only keeps the reply back."""

    def __init__(
        self, table: PvTable, settings: Settings, guard: Guard, role: Role, ignored: AddressList
    ) -> None:
        self._table = table
        self._pump = table.iocs.pump
        self._role = role
        self._ignored = ignored
        self._guard = guard
        self.tag = _search_tag(settings.pairing)
        self.unserved = Unserved()
        self._patience = max(_SEARCH_PATIENCE, settings.timeouts.connect_timeout)
        self._pairing = pairing = settings.pairing
        self._balancer = Balancer(pairing.balance, pairing.first) if pairing else None
        self._own_address = wire.SENDER_ADDRESS
        if pairing and settings.supervision:
            self._own_address = int.from_bytes(socket.inet_aton(pairing.own.host))
        self._service = service = settings.supervision.service if settings.supervision else None
        self._floating = {
            node: int.from_bytes(socket.inet_aton(host))
            for node, host in (service.addresses.items() if service else ())
        }
        self.own_names: Container[bytes] = ()
        self.partner_names: Container[bytes] = ()
        self.replies = SearchReplies(self._pump)

    def hear(self, listener: Listener) -> None:
        for sock in listener.udp:
            self._pump.watch_datagrams(
                sock, lambda datagram, sender: self._on_datagram(listener, datagram, sender)
            )

    def may_have_offered(self, name: bytes) -> bool:
        """A search reply may have told a client to ask here for this PV, which is not connected."""
        return self._pairing is not None or self._table.has_lost(name)

    def on_stream_search(self, client: ClientCircuit, header: Header, name: bytes) -> None:
        name = name[: wire.MAX_NAME + 1]
        search = _StreamSearch(self, client, header, name)
        if admitted := self._admit([(header.p2, name)], client.peer.host):
            real_name = admitted[0][2]
            self._look_up(search, real_name, client.peer, self._table.timeouts.connect_timeout)
        else:
            search.on_timeout()

    def server_for(
        self, client: tuple[str, int], search_id: int, name: bytes, port: int
    ) -> Server | None:
        """The server that a reply should name, or None if there is to be no reply."""
        # Asked again, because the policy may have changed while the search waited.
        rule = self._guard.policy.deciding_rule(name, client[0])
        if not (rule and rule.allows and self._role.active):
            return None
        if self._pairing is None or self._balancer is None:
            return Server(wire.SENDER_ADDRESS, port)
        real_name, partner_fit = rule.real_name(name), self._role.partner_fit
        if real_name in self.own_names:
            to_partner = False
        elif real_name in self.partner_names:
            if not (partner_fit or self._role.partner_reachable):
                return None
            to_partner = True
        else:
            to_partner = self._balancer.names_partner(
                client, search_id, name, partner_fit, monotonic(), self._table.iocs.lost_at
            )
        # A status PV belongs to one host. On a service address its circuit would move to the
        # partner, which lacks the PV, just when the PV has a fault to show.
        is_status = real_name in self.own_names or real_name in self.partner_names
        if (service := self._service) and not is_status:
            home = service.partner if to_partner else service.own
            if home in (self._role.partner_addresses if to_partner else self._role.held):
                return Server(self._floating[home], port, to_partner)
        if not to_partner:
            return Server(self._own_address, port)
        host, port = self._pairing.partner
        return Server(int.from_bytes(socket.inet_aton(host)), port, is_partner=True)

    def _on_datagram(self, listener: Listener, datagram: bytes, sender: tuple[str, int]) -> None:
        if (host := sender[0]) in self._ignored.hosts:
            return
        sock, port = listener.udp[0], listener.address.port
        try:
            sequence, tag, searches = hot.parse_searches(datagram)
        except ProtocolError as error:
            text = "client %s: bad search: %s"
            self._pump.meters.overload(Overload.badClientMessages, text, Address(*sender), error)
            return
        if tag != self.tag:
            for search_id, name, real_name in self._admit(searches, host):
                search = _DatagramSearch(self, sock, port, sender, search_id, name, sequence)
                self._look_up(search, real_name, sender, self._patience)

    def _admit(
        self, searches: list[tuple[int, bytes]], host: str
    ) -> list[tuple[int, bytes, bytes]]:
        """Those that the policy lets this host have, each with its real name."""
        self._pump.meters.searches += len(searches)
        decide, admitted = self._guard.policy.deciding_rule, []
        for search_id, name in searches:
            rule = decide(name, host)
            if rule and rule.allows and len(name) <= wire.MAX_NAME:
                admitted.append((search_id, name, rule.real_name(name)))
            else:
                self.unserved.count(name, host)
        return admitted

    def _look_up(
        self,
        search: _DatagramSearch | _StreamSearch,
        real_name: bytes,
        asker: tuple[str, int],
        patience: float,
    ) -> None:
        if real_name in self.partner_names and real_name not in self.own_names:
            search.answer()
            return
        if not self._table.connected(real_name):
            self.unserved.count(search.name, asker[0])
        self._table.want(real_name, search, patience, asker)


def _search_tag(pairing: Pairing | None) -> int:
    """What marks the searches of this gateway, and of its partner."""
    if pairing is None:
        return secrets.randbits(32) | 1
    return zlib.crc32(repr(sorted([pairing.own, pairing.partner])).encode()) | 1


@dataclass(slots=True, unsafe_hash=True)
class _DatagramSearch:
    answers: Answers
    sock: socket.socket
    port: int
    client: tuple[str, int]
    search_id: int
    name: bytes
    sequence: int = field(compare=False)

    def answer(self) -> None:
        if server := self.answers.server_for(self.client, self.search_id, self.name, self.port):
            envelope = self.sock, self.client, self.sequence, server
            self.answers.replies.post(envelope, self.search_id)

    def on_connected(self, pv: Pv) -> None:
        self.answers.unserved.forgive(self.name)
        self.answer()

    def on_timeout(self) -> None:
        """Over UDP, no server says that it lacks a PV."""


@dataclass(frozen=True, slots=True)
class _StreamSearch:
    answers: Answers
    client: ClientCircuit
    header: Header
    name: bytes

    def answer(self) -> None:
        client = self.client
        if server := self.answers.server_for(client.peer, self.header.p2, self.name, client.port):
            address, port, _ = server
            # "This circuit" is also right for a client that came through a tunnel or NAT.
            if Address(socket.inet_ntoa(address.to_bytes(4)), port) == (client.server, client.port):
                address = wire.SENDER_ADDRESS
            client.reply(wire.stream_search_reply(self.header.p2, address, port))

    def on_connected(self, pv: Pv) -> None:
        self.answers.unserved.forgive(self.name)
        self.answer()

    def on_timeout(self) -> None:
        if self.header.dtype == wire.DO_REPLY:
            self.client.reply(wire.pack_header(Command.NOT_FOUND, 0, *self.header[2:]))
