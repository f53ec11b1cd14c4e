"""Accepts clients, and holds what their circuits share."""

import errno
import logging
import resource
import select
import socket
from collections.abc import Callable
from time import monotonic

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.gateway.downstream.answers import Answers, Role
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.echo import EarlyEchoes
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.opening import STEP_SECONDS
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.downstream.requests import Request
from cagw.gateway.downstream.route import LATE_SECONDS
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.loop.pump import Chore
from cagw.gateway.net.listeners import Listener
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.setup.limits import Overload
from cagw.gateway.setup.settings import Settings
from cagw.gateway.upstream.cache import ReadCache
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.gateway.upstream.pv_table import PvTable
from cagw.policy.engine import Policy
from cagw.rmt.ipc.activity import PROBE_HOST

log = logging.getLogger(__name__)

# As long as an IOC lets a put-callback hold up the next.
PUT_CALLBACK_PATIENCE = 60.0
_ACCEPTS_PER_PASS = 64
_MAX_PROBES = 4
_EMPTIED_SECONDS = 5.0
_CHECK_SECONDS = 0.25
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
    """The clients' circuits, and the policy, timeouts and logs that they share.

    `circuits` has every circuit that is open. One that has closed with requests still waiting is in
    `departed` until they have gone, so that its memory is still counted.
    """

    def __init__(
        self, table: PvTable, settings: Settings, policy: Policy, role: Role, ignored: AddressList
    ) -> None:
        self.pump = table.iocs.pump
        self.table = table
        self.max_array_bytes = settings.max_array_bytes
        self.mask = settings.mask
        self.circuits: set[ClientCircuit] = set()
        # Closed, with requests that still wait for their turn.
        self.departed: set[ClientCircuit] = set()
        self.guard = Guard(self.pump, policy, settings.policy.read_only, self.circuits)
        self.answers = Answers(table, settings, self.guard, role, ignored)
        self.put_log = PutLog(
            settings.files.putlog, settings.log_server, settings.limits.max_log_lines
        )
        self.cache = ReadCache() if settings.cache else None
        self.put_deadlines = Deadlines(PUT_CALLBACK_PATIENCE)
        self.read_deadlines = Deadlines(settings.limits.read_timeout)
        self.echo_deadlines = Deadlines(LATE_SECONDS)
        self.early_echoes = EarlyEchoes()
        self.opening_deadlines = Deadlines(STEP_SECONDS)
        self.emptied_deadlines = Deadlines(_EMPTIED_SECONDS)
        self.on_change: Callable[[ClientCircuit, bool], None] = lambda client, is_open: None
        # Whoever says no wakes the route later, or discards what waits in it.
        self.may_write: Callable[[Channel], bool] = lambda channel: True
        self.on_write: Callable[[Request, IocCircuit], None] = lambda request, circuit: None
        # In a pair: whether the partner's policy may differ from this node's.
        self.partner_differs: Callable[[], bool] | None = None
        self._ignored = ignored
        self._listeners: list[Listener] = []
        self._resting: list[Listener] = []
        self._swept_at = monotonic()

    def serve(self, listener: Listener) -> None:
        self._listeners.append(listener)
        self.answers.hear(listener)
        self.pump.watch(listener.tcp, lambda _events: self._accept(listener))

    def adopt(self, sock: socket.socket, peer: Address, server: Address) -> ClientCircuit:
        for option in _SOCKET_OPTIONS:
            sock.setsockopt(*option)
        self.circuits.add(client := ClientCircuit(self, sock, peer, server.port, server.host))
        self.on_change(client, True)
        return client

    def count(self) -> int:
        return sum(client.peer.host != PROBE_HOST for client in self.circuits)

    def listener_on(self, host: str) -> Listener:
        return next(each for each in self._listeners if each.address.host == host)

    def on_address(self, host: str) -> list[ClientCircuit]:
        """Including those that were waiting to be accepted."""
        self._accept(self.listener_on(host), socket.SOMAXCONN)
        return [client for client in self.circuits if client.server == host]

    def note_loss(self, client: ClientCircuit) -> None:
        """A circuit whose IOCs have all gone is closed, as theirs would have been.

        libca closes it by itself. caproto's client searches again only when a circuit closes.
        """
        if not (client.channels or client.opening or client.has_searched or client.trusted):
            self.emptied_deadlines.set(client, lambda: client.close("its IOCs have gone"))

    def sweep(self, now: float) -> Chore:
        while self._resting:
            self.pump.await_events(self._resting.pop().tcp, select.EPOLLIN)
        for deadlines in (
            self.put_deadlines,
            self.read_deadlines,
            self.echo_deadlines,
            self.opening_deadlines,
            self.emptied_deadlines,
        ):
            yield from deadlines.sweep(now)
        yield from self.put_log.deadlines.sweep(now)
        if self.cache:
            yield from self.cache.deadlines.sweep(now)
        if (seconds := now - self._swept_at) >= _CHECK_SECONDS:
            self._swept_at = now
            self.departed -= {client for client in self.departed if not client.has_queue}
            for client in list(self.circuits):
                # If this process was stopped meanwhile, the client is not to blame.
                client.check(min(seconds, 4 * _CHECK_SECONDS))
                yield

    def _obstacle(self, sock: socket.socket, host: str) -> str:
        # To refuse `rmtd` would put a full node down, and send all its clients to the other.
        if host == PROBE_HOST and len(self.circuits) - self.count() < _MAX_PROBES:
            return ""
        if len(self.circuits) >= (most := self.pump.limits.max_clients):
            return f"there are {most} already (-max_clients)"
        # A new socket has the lowest number that is free.
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if sock.fileno() >= descriptors * (1 - _RESERVE):
            return f"nearly all {descriptors} descriptors are in use; raise the limit (ulimit -n)"
        return ""

    def _accept(self, listener: Listener, most: int = _ACCEPTS_PER_PASS) -> None:
        overload = self.pump.meters.overload
        for _ in range(most):
            try:
                sock, peer = listener.tcp.accept()
            except OSError as error:
                if error.errno in _OUT_OF_RESOURCES:
                    text = "cannot accept a client: %s; raise the limit"
                    overload(Overload.refusedClients, text, error.strerror)
                    self.pump.await_events(listener.tcp, 0)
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
