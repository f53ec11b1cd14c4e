"""Brings a circuit back from its state, whether it was moved or is resumed after a crash.

`Resumer` connects to the PVs beforehand, and makes the circuit and its channels. `Resumption` takes
in the answers to the requests that the circuit left at the old node. `activate` then has
`rmt-driver` let the socket speak.
"""

import logging
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Header
from cagw.gateway.downstream.answers import Role
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.requests import Request
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.pair.circuits.circuit_state import ChannelState, CircuitState
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.links.polling import until
from cagw.gateway.relay.records import REQUEST_BYTES
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.gateway.upstream.pv import Pv
from cagw.gateway.upstream.pv_table import PvTable
from cagw.policy.pvlist import Rule
from cagw.rmt.ipc.tcp_state import TcpState
from cagw.system.socket_queues import delivery

# Before a move it waits for PVs for as long as more of them connect, up to the first of these.
_CONNECTING_SECONDS, _STALLED_SECONDS = 20.0, 2.0
# For a PV that is not connected here. The client's requests wait meanwhile.
_PV_PATIENCE = 2.0
SILENT, RESTORING = "silent", "restoring"
log = logging.getLogger(__name__)

# A circuit that carries nothing for this long after it has come is reset.
SILENT_CLIENT_SECONDS = 15.0
_PROMPT_SECONDS, _POLL_SECONDS = 0.1, 0.002


class Resumer:
    """What the new node does for circuits that come to it, under its own policy."""

    def __init__(
        self, pump: Pump, clients: Clients, guard: Guard, table: PvTable, role: Role
    ) -> None:
        self._pump = pump
        self._clients = clients
        self._guard = guard
        self._table = table
        self._role = role

    @property
    def keeps_for(self) -> float:
        """For how many seconds a PV stays connected after `prefetch`."""
        return self._table.timeouts.inactive_timeout

    def prefetch(self, name: bytes, host: str) -> None:
        """Connect to the PV that a client on that host would get for the name, if any."""
        real_name = self._guard.real_name(name, host)
        if real_name and not self._role.is_elsewhere(real_name):
            self._table.keep(real_name)

    async def connect(self, names: Sequence[bytes]) -> list[bytes]:
        """Returns the PVs that it could not connect to."""

        def want_all() -> Chore:
            for name in names:
                self._table.want(name, _Prefetching(missing), _CONNECTING_SECONDS)
                yield

        missing = dict.fromkeys(names)
        await self._pump.complete(want_all())
        with trio.move_on_after(_CONNECTING_SECONDS):
            while count := len(missing):
                if not await until(
                    lambda: len(missing) < count, _STALLED_SECONDS, 5 * _POLL_SECONDS
                ):
                    break
        return list(missing)

    def resume(
        self,
        sock: socket.socket,
        server: Address,
        state: CircuitState,
        on_withdrawn: Callable[[int, int], None] = lambda sid, ioid: None,
    ) -> "Resumption":
        def reopen() -> Chore:
            for sid, channel in state.channels.items():
                _Returning(resumption, self._guard, sid, channel).start(self._table, self._role)
                yield

        resumption = Resumption(self._clients.adopt(sock, state.peer, server), state, on_withdrawn)
        self._pump.gradually(reopen())
        return resumption


@dataclass(slots=True, eq=False)
class _Prefetching:
    missing: dict[bytes, None]

    def on_connected(self, pv: Pv) -> None:
        self.missing.pop(pv.name, None)

    def on_timeout(self) -> None:
        """It stays missing."""


class Resumption:
    """The circuit is held for SILENT and RESTORING, until its owner releases it."""

    def __init__(
        self, client: ClientCircuit, state: CircuitState, on_withdrawn: Callable[[int, int], None]
    ) -> None:
        self.client = client
        self.on_withdrawn = on_withdrawn
        self.open_requests: dict[tuple[int, int], list[_Elsewhere]] = {}
        self._state = state
        self._barriers: dict[int, Callable[[], None]] = {}
        self._by_cid: dict[int, Channel] = {}
        self._awaited = len(state.channels)
        self._all_known = trio.Event()
        client.hold(SILENT)
        client.hold(RESTORING, output=False)
        client.preload(state.unparsed_input, state.unsent_output)
        client.version, client.priority = state.version, state.priority
        client.user, client.host = state.user, state.host
        client.has_searched, client.last_sid = state.has_searched, state.last_sid
        client.set_events_on(state.events_on)
        # They are owed like any request, so their answers follow it if it moves again.
        self._echoes = client.open_echoes = state.open_echoes
        client.borrow(REQUEST_BYTES * self._echoes)

    async def restore(self) -> None:
        """Each subscription gets its current value."""
        client, state = self.client, self._state
        if self._awaited:
            await self._all_known.wait()
        if client.closed:
            return
        for index, (ioc, known) in enumerate(state.busy_routes):
            found = client.channels.get(known or 0)
            self._barriers[index] = (found.route if found else client.route_to(ioc)).bar()
        for cid, name in state.opening:
            client.open_channel(cid, name)
        if state.channels:
            client.note_loss()

    def replay(self) -> None:
        """Submit the requests that were waiting beside a write circuit."""
        client = self.client
        for message in self._state.waiting:
            header, start = wire.parse_header(message) or (Header(0, 0, 0, 0, 0, 0), 0)
            if (channel := client.channels.get(header.p1)) is None:
                continue
            if header.command in (Command.WRITE, Command.WRITE_NOTIFY):
                channel.write(header, message[start:])
            else:
                channel.read(header, None)
        for sid in self._state.cleared:
            if channel := client.channels.get(sid):
                channel.close()

    def hand_on_put(self, channel: Channel) -> Header | None:
        """The caller is to answer the channel's open put-callback, in the old node's place."""
        for request in channel.requests:
            if isinstance(request, _Elsewhere) and request.header.command == Command.WRITE_NOTIFY:
                request.is_answered = True
                request.finish()
                return request.header
        return None

    def on_channel(self, channel: Channel | None) -> None:
        if channel:
            self._by_cid[channel.cid] = channel
        self._awaited -= 1
        if not self._awaited:
            self._all_known.set()

    def on_reply(self, message: bytes) -> None:
        parsed = wire.parse_header(message)
        if parsed is None:
            return
        header, start = parsed
        asked = wire.parse_error(message[start:])[0] if header.command == Command.ERROR else header
        if asked.command == Command.ECHO:
            self._on_echo(message)
        elif waiting := self.open_requests.get((asked.command, asked.p2)):
            waiting[0].on_answer(message)
        elif (channel := self._by_cid.get(header.p1)) and channel.open:
            if asked.command == Command.SERVER_DISCONN:
                channel.on_lost()
            elif asked.command == Command.WRITE:
                channel.reply(message)

    def on_cleared(self, route: int) -> None:
        if lift := self._barriers.pop(route, None):
            lift()

    def on_source_lost(self) -> None:
        """No answer will come from the old node any more."""
        if self._barriers:
            self.client.reset(Loss.LEFT_BEHIND)
        while self._barriers:
            self._barriers.popitem()[1]()
        for waiting in list(self.open_requests.values()):
            for request in list(waiting):
                request.fail(Eca.DISCONN)
        while self._echoes:
            self._on_echo(wire.message(Command.ECHO))

    def _on_echo(self, message: bytes) -> None:
        self.client.reply(message)
        if self._echoes:
            self._echoes -= 1
            self.client.open_echoes -= 1
            self.client.repay(REQUEST_BYTES)


@dataclass(slots=True, eq=False)
class _Returning:
    """A channel, until its PV is connected here."""

    resumption: Resumption
    guard: Guard
    sid: int
    state: ChannelState

    def start(self, table: PvTable, role: Role) -> None:
        rule = self.guard.admit(self.resumption.client, self.state.name)
        name = rule.real_name(self.state.name) if rule else b""
        if not name or role.is_elsewhere(name):
            self.on_timeout()
        elif rule and (pv := table.connected(name)):
            self._attach(rule, pv)
        else:
            table.want(name, self, _PV_PATIENCE)

    def on_connected(self, pv: Pv) -> None:
        client = self.resumption.client
        if rule := self.guard.admit_to(client, self.state.name, pv):
            self._attach(rule, pv)
        else:
            self.on_timeout()

    def _attach(self, rule: Rule, pv: Pv) -> None:
        client, state = self.resumption.client, self.state
        if client.closed or (state.dtype, state.elements) != (pv.dtype, pv.elements):
            self.on_timeout()
            return
        channel = client.attach(state.cid, self.sid, state.name, rule, pv)
        pv.on_write()  # the client may have seen a later value than this node has cached
        if channel.rights != state.rights:
            channel.send_rights()
        for number, interest in state.subscriptions.items():
            channel.start_tap(number, interest)
        for header in state.requests:
            _Elsewhere(self.resumption, channel, header)
        self.resumption.on_channel(channel)

    def on_timeout(self) -> None:
        self.resumption.client.reply(wire.message(Command.SERVER_DISCONN, 0, 0, self.state.cid))
        for header in self.state.requests:
            self.resumption.on_withdrawn(self.sid, header.p2)
        self.resumption.on_channel(None)


class _Elsewhere(Request):
    """A request that the old node took."""

    __slots__ = ("_resumption", "is_answered")

    def __init__(self, resumption: Resumption, channel: Channel, header: Header) -> None:
        super().__init__(channel, header)
        self._resumption = resumption
        self.is_answered = False
        resumption.open_requests.setdefault((header.command, header.p2), []).append(self)
        if header.command == Command.WRITE_NOTIFY:
            channel.put_callback = self

    def forward(self, circuit: IocCircuit) -> bool:
        raise AssertionError("it has been forwarded")

    def on_answer(self, message: bytes) -> None:
        self.is_answered = True
        if self.header.command == Command.WRITE_NOTIFY:
            self.channel.pv.on_write()
        elif not self.channel.permit.rights & wire.READ_ACCESS:
            self.refuse()
            return
        self.channel.reply(message)
        self.finish()

    def finish(self) -> None:
        super().finish()
        channel, key = self.channel, (self.header.command, self.header.p2)
        self._resumption.open_requests[key].remove(self)
        if not self.is_answered:
            self._resumption.on_withdrawn(channel.sid, self.header.p2)
        if channel.put_callback is self:
            channel.route.end_put_callback(self)


@dataclass(slots=True)
class Activation:
    """One rebuilt circuit on its way back to life.

    It sends nothing until the driver has released its socket. It reads nothing until that has
    happened and its channels have been restored.
    """

    resumption: Resumption
    tcp: TcpState
    # It comes with writes, or with unparsed input that may have some.
    has_input: bool = False
    released: trio.Event = field(default_factory=trio.Event)
    # None once the circuit has been restored.
    _backlog: list[Callable[[], None]] | None = field(default_factory=list)

    @property
    def client(self) -> ClientCircuit:
        return self.resumption.client

    def when_restored(self, step: Callable[[], None]) -> None:
        if self._backlog is None:
            step()
        else:
            self._backlog.append(step)

    async def settle(self) -> None:
        client = self.client
        await self.resumption.restore()
        backlog, self._backlog = self._backlog or [], None
        for step in backlog:
            step()
        await self.released.wait()
        # If this process was stalled, the client may have been reset and have written again since.
        if self.has_input and not await _hears_from(client):
            client.reset(Loss.MUTE)
        if not client.closed:
            self.resumption.replay()
        client.release(RESTORING)


async def _hears_from(client: ClientCircuit) -> bool:
    def is_known() -> bool:
        return client.closed or delivery(client.sock).has_heard_peer

    if await until(is_known, _PROMPT_SECONDS, _POLL_SECONDS):
        return True
    # The driver's probe may have been lost. `probation.py` has the kernel send more, and resets a
    # circuit that answers none of them.
    return await until(is_known, 2 * SILENT_CLIENT_SECONDS, 10 * _POLL_SECONDS)


async def activate(batch: list[Activation], driver: DriverLink) -> int:
    """Returns how many the driver failed to release."""
    async with trio.open_nursery() as nursery:
        for activation in batch:
            nursery.start_soon(activation.settle)
        alive = [each for each in batch if not each.client.closed]
        sockets, states = [it.client.sock for it in alive], [it.tcp for it in alive]
        try:
            errors = await driver.release(sockets, states)
            log.info("%s has come: resumed %d circuits", driver.address, errors.count(""))
        except DriverError as error:
            log.warning("service address %s did not arrive on this host: %s", driver.address, error)
            errors = [str(error)] * len(alive)
        for activation, failure in zip(alive, errors, strict=True):
            if failure:
                activation.client.reset(failure)
            else:
                activation.client.release(SILENT)
        for activation in batch:
            activation.released.set()
    return sum(map(bool, errors))
