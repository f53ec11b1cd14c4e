"""Answers clients' searches, over UDP and TCP."""

from __future__ import annotations

import secrets
import socket
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header, ProtocolError
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.search_replies import SearchReplies, Server
from cagw.gateway.downstream.unserved import Unserved
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.listeners import Listener
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.relay.searches import SearchRecord, scan, sift
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.pv import Pv
from cagw.gateway.upstream.pv_table import PvTable

if TYPE_CHECKING:
    from cagw.gateway.downstream.client import ClientCircuit

# Long enough to bridge a client's own back-off while an IOC boots.
_SEARCH_PATIENCE = 5.0

# The client's address, its id for the search, and the name.
Search = tuple[tuple[str, int], int, bytes]


class Role:
    """Says which server a search reply names. A gateway on its own always names itself.

    A node of a pair has a subclass, in `pair/balance.py`.
    """

    has_partner = False

    def __init__(self) -> None:
        # It marks the gateway's own searches, which it must not answer.
        self.tag = secrets.randbits(32) | 1
        # Says whether another server that sends clients here may have a different policy.
        self.partner_differs: Callable[[], bool] | None = None

    def on_own_names(self, names_under: Callable[[str], Iterable[bytes]]) -> None:
        """The gateway has more PVs of its own. The function gives their names for a prefix."""

    def is_elsewhere(self, real_name: bytes) -> bool:
        """True for a PV that another server has for certain, and that is not to be looked up."""
        return False

    def server_for(self, search: Search, real_name: bytes, port: int) -> Server | None:
        """None if there is to be no reply."""
        return Server(wire.SENDER_ADDRESS, port)


class Answers:
    """Looks up every name that the policy allows, even while its role keeps the replies back."""

    def __init__(
        self,
        pump: Pump,
        table: PvTable,
        guard: Guard,
        role: Role,
        replies: SearchReplies,
        unserved: Unserved,
        ignored: AddressList,
    ) -> None:
        self.replies = replies
        self.unserved = unserved
        self._pump = pump
        self._table = table
        self._guard = guard
        self._role = role
        self._ignored = ignored
        self._patience = max(_SEARCH_PATIENCE, table.timeouts.connect_timeout)

    def hear(self, listener: Listener) -> None:
        for sock in listener.udp:
            self._pump.watch_datagrams(sock, partial(self._on_datagram, listener), is_patient=True)

    def on_stream_search(self, client: ClientCircuit, header: Header, name: bytes) -> None:
        name = name[: wire.MAX_NAME + 1]
        search = _StreamSearch(self, client, header, name)
        self._pump.meters.searches += 1
        if (real_name := self._admit(name, client.peer.host)) is not None:
            self._look_up(search, real_name, client.peer, self._table.timeouts.connect_timeout)
        else:
            search.on_timeout()

    def server_for(
        self, client: tuple[str, int], search_id: int, name: bytes, port: int
    ) -> Server | None:
        """The server that a reply should name, or None if there is to be no reply."""
        # Asked again, because the policy may have changed while the search waited.
        if (real_name := self._guard.real_name(name, client[0])) is None:
            return None
        return self._role.server_for((client, search_id, name), real_name, port)

    def _on_datagram(self, listener: Listener, datagram: bytes, sender: tuple[str, int]) -> None:
        if (host := sender[0]) in self._ignored.hosts:
            return
        try:
            sequence, tag, count = scan(datagram)
        except ProtocolError as error:
            text = "client %s: bad search: %s"
            self._pump.meters.overload(Overload.badClientMessages, text, Address(*sender), error)
            return
        if tag == self._role.tag:
            return
        self._pump.meters.searches += count
        # The tallies keep the host, and one that is the same object is compared sooner.
        host, edition = sys.intern(host), self._guard.policy.edition
        for search_id, name in sift(datagram, host, edition, self.unserved.tallies):
            if (real_name := self._admit(name, host)) is not None:
                sock, port = listener.udp[0], listener.address.port
                search = _DatagramSearch(self, sock, port, sender, search_id, name, sequence)
                self._look_up(search, real_name, sender, self._patience)

    def _admit(self, name: bytes, host: str) -> bytes | None:
        """The real name, if the policy lets this host have it."""
        if len(name) <= wire.MAX_NAME and (real := self._guard.real_name(name, host)) is not None:
            return real
        policy, tally = self._guard.policy, self.unserved.count(name, host)
        if policy.pvlist and name in policy.pvlist.verdicts:
            tally.refused_by = policy.edition
        return None

    def _look_up(
        self,
        search: _DatagramSearch | _StreamSearch,
        real_name: bytes,
        asker: tuple[str, int],
        patience: float,
    ) -> None:
        if self._role.is_elsewhere(real_name):
            search.answer()
            return
        if not self._table.connected(real_name):
            self.unserved.count(search.name, asker[0])
        self._table.want(real_name, search, patience, asker)


class _DatagramSearch(SearchRecord):
    __slots__ = ()
    answers: Answers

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
