"""Accepts clients, and hands each circuit what it needs."""

import errno
import logging
import resource
import select
import socket
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import NoReturn

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.gateway.downstream.answers import Answers, Role
from cagw.gateway.downstream.client import ClientCircuit, Services
from cagw.gateway.downstream.echo import Echoes
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.holdings import Holdings
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.downstream.opening import STEP_SECONDS, Opening
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.downstream.route import LATE_SECONDS, Route
from cagw.gateway.downstream.search_replies import SearchReplies
from cagw.gateway.downstream.unserved import Unserved
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.net.listeners import Listener
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.setup.limits import Limits, Overload
from cagw.gateway.setup.settings import Settings
from cagw.gateway.upstream.cache import ReadCache
from cagw.gateway.upstream.pv_table import PvTable
from cagw.rmt.ipc.activity import PROBE_HOST

log = logging.getLogger(__name__)

# As long as an IOC lets a put-callback hold up the next.
PUT_CALLBACK_PATIENCE = 60.0
_ACCEPTS_PER_PASS = 64
_MAX_PROBES = 4
_EMPTIED_SECONDS = 5.0
# If this process has been stopped for longer than this, its clients are not to blame.
_LONGEST_CHECK_SECONDS = 1.0
# Clients leave this share of the descriptors to IOCs, files and the partner.
_RESERVE = 1 / 8
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
# A client whose host has vanished is dropped after two minutes.
_SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    (socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60),
    (socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10),
    (socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 6),
)


class Clients:
    """The clients' circuits, and the timeouts that they share.

    `circuits` has every circuit that is open. One that has closed with requests still waiting is in
    `departed` until they have gone, so that its memory is still counted.
    """

    def __init__(
        self,
        pump: Pump,
        settings: Settings,
        table: PvTable,
        guard: Guard,
        role: Role,
        put_log: PutLog,
        unserved: Unserved,
        ignored: AddressList,
    ) -> None:
        self.circuits: set[ClientCircuit] = set()
        self.departed: set[ClientCircuit] = set()
        guard.watch_over(self.circuits)
        cache, replies = ReadCache() if settings.cache else None, SearchReplies(pump)
        puts = Deadlines(PUT_CALLBACK_PATIENCE)
        late, steps = Deadlines(LATE_SECONDS), Deadlines(STEP_SECONDS)
        emptied = Deadlines(_EMPTIED_SECONDS)
        self._deadlines = [puts, late, steps, emptied, put_log.deadlines]
        self._deadlines += [cache.deadlines] if cache else []
        self._services = Services(
            answers=Answers(pump, table, guard, role, replies, unserved, ignored),
            replies=replies,
            guard=guard,
            echoes=Echoes(late),
            cache=cache,
            new_opening=partial(Opening, guard, table, role, steps),
            new_route=partial(Route, pump, guard, put_log, puts),
            leaving_deadlines=late,
            emptied_deadlines=emptied,
            max_array_bytes=settings.max_array_bytes,
            forced_mask=settings.mask,
            on_gone=self._on_gone,
        )
        self._pump = pump
        self._ignored = ignored
        self._listeners: list[Listener] = []
        self._resting: list[Listener] = []
        self._swept_at = monotonic()

    async def run(self) -> NoReturn:
        await self._services.replies.run()

    def observe(self, observer: Observer) -> None:
        """Call it before the first client is accepted."""
        self._services = replace(self._services, observer=observer)

    def serve(self, listener: Listener) -> None:
        self._listeners.append(listener)
        self._services.answers.hear(listener)
        self._pump.watch(listener.tcp, lambda _events: self._accept(listener))

    def adopt(self, sock: socket.socket, peer: Address, server: Address) -> ClientCircuit:
        for option in _SOCKET_OPTIONS:
            sock.setsockopt(*option)
        self.circuits.add(client := ClientCircuit(self._pump, self._services, sock, peer, server))
        if observer := self._services.observer:
            observer.on_change(client, True)
        return client

    def adopt_own(self, sock: socket.socket, name: str) -> None:
        """A client inside the gateway. It may read any PV, and no limit or count includes it."""
        client = ClientCircuit(self._pump, self._services, sock, Address(name, 0), Address("", 0))
        client.trusted, client.holdings = True, Holdings(Limits(), client.channels)

    def count(self) -> int:
        return sum(client.peer.host != PROBE_HOST for client in self.circuits)

    def listener_on(self, host: str) -> Listener:
        return next(each for each in self._listeners if each.address.host == host)

    def on_address(self, host: str) -> list[ClientCircuit]:
        """Including those that were waiting to be accepted."""
        self._accept(self.listener_on(host), socket.SOMAXCONN)
        return [client for client in self.circuits if client.server == host]

    def sweep(self, now: float) -> Chore:
        while self._resting:
            self._pump.await_events(self._resting.pop().tcp, select.EPOLLIN)
        for deadlines in self._deadlines:
            yield from deadlines.sweep(now)
        seconds, self._swept_at = min(now - self._swept_at, _LONGEST_CHECK_SECONDS), now
        if self.departed:
            self.departed -= {client for client in self.departed if not client.has_queue}
        for client in [each for each in self.circuits if each.needs_check]:
            client.check(seconds)
            yield

    def _on_gone(self, client: ClientCircuit) -> None:
        self.circuits.discard(client)
        if client.has_queue and not client.is_handed_over:
            self.departed.add(client)
        if observer := self._services.observer:
            observer.on_change(client, False)

    def _obstacle(self, sock: socket.socket, host: str) -> str:
        # To refuse `rmtd` would put a full node down, and send all its clients to the other.
        if host == PROBE_HOST and len(self.circuits) - self.count() < _MAX_PROBES:
            return ""
        if len(self.circuits) >= (most := self._pump.limits.max_clients):
            return f"there are {most} already (-max_clients)"
        # A new socket has the lowest number that is free.
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if sock.fileno() >= descriptors * (1 - _RESERVE):
            return f"nearly all {descriptors} descriptors are in use; raise the limit (ulimit -n)"
        return ""

    def _accept(self, listener: Listener, most: int = _ACCEPTS_PER_PASS) -> None:
        overload = self._pump.meters.overload
        for _ in range(most):
            try:
                sock, peer = listener.tcp.accept()
            except OSError as error:
                if error.errno in _OUT_OF_RESOURCES:
                    text = "cannot accept a client: %s; raise the limit on open files (ulimit -n)"
                    overload(Overload.refusedClients, text, error.strerror)
                    self._pump.await_events(listener.tcp, 0)
                    self._resting.append(listener)
                return
            if obstacle := self._obstacle(sock, peer[0]):
                overload(Overload.refusedClients, "client %s:%d is refused: %s", *peer, obstacle)
            if obstacle or peer[0] in self._ignored.hosts:
                sock.close()
                continue
            log.debug("client %s:%d has connected", *peer)
            client = self.adopt(sock, Address(*peer), listener.address)
            client.send(wire.message(wire.Command.VERSION, 0, wire.MINOR_VERSION))
