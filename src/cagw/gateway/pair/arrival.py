"""The new node's part in a move: it connects upstream, then takes the circuits over."""

import logging
import socket
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import trio

from cagw.ca.addresses import Address
from cagw.gateway.client import ClientCircuit
from cagw.gateway.clients import Clients
from cagw.gateway.pair.driver_link import DriverError, DriverLink
from cagw.gateway.pair.move_link import (
    Adopted,
    Cleared,
    Conversation,
    Crossing,
    Finished,
    Offer,
    Ready,
    Reply,
    Reset,
    Sent,
    Withdrawn,
)
from cagw.gateway.pair.polling import until
from cagw.gateway.pair.resumption import Resumption
from cagw.gateway.pv import Pv
from cagw.gateway.pv_table import PvTable
from cagw.rmt.tcp_state import TcpState

log = logging.getLogger(__name__)

# It waits for PVs for as long as more of them connect, up to the first of these.
_CONNECTING_SECONDS, _STALLED_SECONDS = 20.0, 2.0
_NAMES_PER_TURN = 1000
_CLIENT_SECONDS, _POLL_SECONDS = 10.0, 0.002
# Of Linux's `tcp_info`: the state, and how many segments have come in.
_TCP_INFO = struct.Struct("B139xI")
_CLOSED = 7


class Arrival:
    def __init__(
        self, clients: Clients, driver: DriverLink, port: int, conversation: Conversation
    ) -> None:
        self._clients = clients
        self._driver = driver
        self._server = Address(driver.address, port)
        self._conversation = conversation
        # By their numbers. None for one that could not be rebuilt.
        self._circuits: list[_Arriving | None] = []

    async def run(self, offer: Offer, background: trio.Nursery) -> None:
        """What it starts in the background goes on even if the old node is lost."""
        conversation, address = self._conversation, self._server.host
        no_repair = await self._driver.why_no_repair()
        missing = [] if no_repair else await _connect(self._clients.table, offer.names)
        log.info("%s is coming: connected upstream", address)
        example = missing[0] if missing else b""
        conversation.post(Ready(no_repair=no_repair, missing=len(missing), example=example))
        try:
            while not isinstance(note := await conversation.receive(), Finished):
                if isinstance(note, Crossing):
                    await self._adopt(note, background)
                elif isinstance(note, Sent):
                    count = sum(map(bool, self._circuits))
                    log.info("%s is coming: rebuilt %d circuits", address, count)
                    conversation.post(Adopted(count=count))
                elif isinstance(note, Reply | Cleared | Reset):
                    for arriving in filter(None, self._circuits[note.circuit :][:1]):
                        arriving.when_restored(partial(_apply, arriving.resumption, note))
                self._clients.pump.finish_pass()
        finally:
            for arriving in filter(None, self._circuits):
                arriving.when_restored(arriving.resumption.on_source_lost)
            self._clients.pump.finish_pass()

    async def _adopt(self, crossing: Crossing, background: trio.Nursery) -> None:
        log.info("%s is coming: received %d circuits", self._server.host, len(crossing.circuits))
        sockets = await self._driver.rebuild([tcp for tcp, _ in crossing.circuits])
        batch = []
        for sock, (tcp, state) in zip(sockets, crossing.circuits, strict=True):
            if isinstance(sock, str):
                log.warning("client %s: cannot take its circuit over: %s", state.peer, sock)
                self._circuits.append(None)
                continue
            withdraw = partial(self._withdraw, len(self._circuits))
            resumption = Resumption(self._clients, sock, self._server, state, withdraw)
            batch.append(_Arriving(resumption, tcp, bool(state.unparsed_input)))
            self._circuits.append(batch[-1])
        background.start_soon(self._bring_to_life, batch)

    def _withdraw(self, circuit: int, sid: int, ioid: int) -> None:
        self._conversation.post(Withdrawn(circuit=circuit, sid=sid, ioid=ioid))

    async def _bring_to_life(self, batch: "list[_Arriving]") -> None:
        async with trio.open_nursery() as nursery:
            for arriving in batch:
                nursery.start_soon(arriving.settle)
            alive = [each for each in batch if not each.client.closed]
            sockets, states = [it.client.sock for it in alive], [it.tcp for it in alive]
            try:
                errors = await self._driver.release(sockets, states)
                log.info("%s has come: resumed %d circuits", self._server.host, errors.count(""))
            except DriverError as error:
                log.warning("%s has not come: %s", self._server.host, error)
                errors = [str(error)] * len(alive)
            for arriving, failure in zip(alive, errors, strict=True):
                if failure:
                    arriving.client.reset(failure)
                else:
                    arriving.client.set_frozen(False)
            for arriving in batch:
                arriving.released.set()
            self._clients.pump.finish_pass()


def _apply(resumption: Resumption, note: Reply | Cleared | Reset) -> None:
    if isinstance(note, Reply):
        resumption.on_reply(note.message)
    elif isinstance(note, Cleared):
        resumption.on_cleared(note.route)
    else:
        resumption.client.reset("its writes may have been lost on the way")


@dataclass(slots=True)
class _Arriving:
    resumption: Resumption
    tcp: TcpState
    has_input: bool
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
        client.pump.finish_pass()
        await self.released.wait()
        # If this process was stalled, the client may have been reset and have written again since.
        if self.has_input and not await until(
            lambda: client.closed or _has_answered(client.sock), _CLIENT_SECONDS, _POLL_SECONDS
        ):
            client.reset("it does not answer after a move")
        client.set_suspended(False)
        client.pump.finish_pass()


def _has_answered(sock: socket.socket) -> bool:
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    state, segments = _TCP_INFO.unpack(info)
    return bool(state != _CLOSED and segments)


async def _connect(table: PvTable, names: Sequence[bytes]) -> list[bytes]:
    """Returns those that it could not."""
    missing = dict.fromkeys(names)
    for count, name in enumerate(names, 1):
        table.want(name, _Warming(missing), _CONNECTING_SECONDS)
        if count % _NAMES_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
    table.iocs.pump.finish_pass()
    with trio.move_on_after(_CONNECTING_SECONDS):
        while count := len(missing):
            if not await until(lambda: len(missing) < count, _STALLED_SECONDS, 5 * _POLL_SECONDS):
                break
    return list(missing)


@dataclass(slots=True, eq=False)
class _Warming:
    missing: dict[bytes, None]

    def on_connected(self, pv: Pv) -> None:
        self.missing.pop(pv.name, None)

    def on_timeout(self) -> None:
        """It stays missing."""
