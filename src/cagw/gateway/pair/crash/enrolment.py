"""Begins to protect circuits. `rmt-driver` reads their sequence numbers and holds them open."""

import contextlib
import logging
import socket
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.stream import Stream
from cagw.gateway.pair.circuits.circuit_state import is_too_large_to_copy, may_be_copied
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.crash.protection import Protector
from cagw.gateway.pair.writes.write_circuits import MAX_PER_CLIENT, WriteCircuits
from cagw.rmt.ipc import local
from cagw.rmt.ipc.circuit_messages import Forget, Keep, Repaired
from cagw.rmt.ipc.local import Connection, LinkError
from cagw.rmt.ipc.tcp_state import TcpState

log = logging.getLogger(__name__)

# How soon it looks again at a circuit that is busy, and at any while there is an obstacle.
_SOON_SECONDS, _LATER_SECONDS = 0.003, 0.05
_RETRY_SECONDS, _TOO_LARGE_SECONDS = 1.0, 600.0
_CHANNELS_PER_BATCH = 3000
_SOCKETS_PER_BATCH = local.MAX_SOCKETS - MAX_PER_CLIENT
_TCP_REPAIR = 19
_NEW, _INSPECTING = "new", "inspecting"


class Enrolment:
    """A circuit on a service address is in `_waiting` unless all its streams are protected.

    Its streams are its own and its write circuits'. A stream is held while the driver reads its
    socket, so the sequence numbers fit its snapshot.
    """

    def __init__(
        self,
        protector: Protector,
        writers: WriteCircuits,
        pump: Pump,
        run_dir: Path,
        silence: float,
        is_resting: Callable[[str], bool],
    ) -> None:
        """`is_resting` says whether an address is here, and is not about to move."""
        self.complaint = ""
        self._protector = protector
        self._writers = writers
        self._pump = pump
        self._run_dir = run_dir
        self._patience = silence / 3
        self._is_resting = is_resting
        # When to try each circuit that is not protected.
        self._waiting: dict[ClientCircuit, float] = {}
        self._connection: Connection | None = None
        self._to_forget: list[int] = []
        # While the driver answers in time, a new circuit is held until the next batch is chosen, so
        # that it is protected before its first output.
        self._is_prompt = False
        self._new: list[ClientCircuit] = []
        self._pause = trio.CancelScope()
        # The addresses on which nothing stood in the way at the last look.
        self._ready: set[str] = set()
        protector.on_unprotected, protector.on_dropped = self._want, self._on_dropped

    def on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if is_open:
            self._want(client)
            if self._is_prompt and self._is_ready(client.server):
                client.hold(_NEW)
                self._new.append(client)
        else:
            self._waiting.pop(client, None)

    def on_news(self, addresses: Iterable[str]) -> None:
        """Call it when an obstacle on one of these may have gone."""
        if self._waiting and any(map(self._is_ready, {*addresses} - self._ready)):
            self._pump.cancel_within(self._pause, 0)

    async def run(self) -> NoReturn:
        while True:
            try:
                with local.connect(self._run_dir, local.DRIVER_SOCKET) as self._connection:
                    self._connection.send_parcel(Forget(numbers=[]))
                    self.complaint = ""
                    # A new driver has none of the sockets.
                    self._protector.expose()
                    await self._converse(self._connection)
            except (OSError, LinkError):
                self.complaint, self._connection = "rmt-driver does not answer", None
                self._to_forget.clear()
                self._release_new(is_prompt=False)
            await trio.sleep(self._patience)

    async def _converse(self, connection: Connection) -> NoReturn:
        while True:
            self._forget()
            self._release_new(is_prompt=True)
            if batch := self._next_batch():
                await self._enrol(batch, connection)
                continue
            with trio.CancelScope() as self._pause:
                if self._waiting or self._to_forget:
                    is_due = self._ready and min(self._waiting.values(), default=0) <= monotonic()
                    self._pause.relative_deadline = _SOON_SECONDS if is_due else _LATER_SECONDS
                await connection.receive()

    def _release_new(self, is_prompt: bool) -> None:
        self._is_prompt = is_prompt
        while self._new:
            self._new.pop().release(_NEW)

    def _want(self, client: ClientCircuit) -> None:
        self._waiting[client] = 0.0
        self._pump.cancel_within(self._pause, 0)

    def _is_ready(self, address: str) -> bool:
        return self._is_resting(address) and not self._protector.obstacle(address)

    def _next_batch(self) -> dict[ClientCircuit, dict[Stream, int]]:
        """As many as one message to the driver can carry, and one pass can copy."""
        batch: dict[ClientCircuit, dict[Stream, int]] = {}
        now, sockets, channels = monotonic(), 0, 0
        self._ready = set(filter(self._is_ready, {client.server for client in self._waiting}))
        for client, due in self._waiting.items() if self._ready else ():
            if due <= now and is_too_large_to_copy(client):
                log.warning("%s is unprotected: it is over -max_moved_channels", client)
                self._waiting[client] = now + _TOO_LARGE_SECONDS
            elif due <= now and client.server in self._ready and self._may_be_copied(client):
                batch[client] = self._protector.unprotected_streams(client)
                sockets, channels = sockets + len(batch[client]), channels + len(client.channels)
                if sockets >= _SOCKETS_PER_BATCH or channels > _CHANNELS_PER_BATCH:
                    break
        return batch

    def _may_be_copied(self, client: ClientCircuit) -> bool:
        if self._protector.is_journalled(client):
            return True
        writers = self._writers.of(client)
        if client in self._writers.awaited or (writers and not self._writers.can_move(client)):
            return False
        # A snapshot has neither the channels that have been cleared nor the order of the requests.
        for writer in filter(lambda it: it.waiting, writers):
            waiting = client.routes[writer.address].waiting
            if not all(it.channel.open and it in writer.waiting for it in waiting):
                return False
        return may_be_copied(client)

    async def _enrol(
        self, batch: dict[ClientCircuit, dict[Stream, int]], connection: Connection
    ) -> None:
        now, answer = monotonic(), None
        numbers = {stream: number for each in batch.values() for stream, number in each.items()}
        request = Keep(numbers=list(numbers.values()), until=now + self._patience / 2)
        connection.send_parcel(request, [stream.sock for stream in numbers])
        self._waiting |= dict.fromkeys(batch, now + _RETRY_SECONDS)
        for stream in numbers:
            stream.hold(_INSPECTING)
        unused = set(numbers.values())
        try:
            with trio.move_on_after(self._patience):
                answer, _ = await connection.receive_parcel()
            if isinstance(answer, Repaired):
                states = iter(answer.states)
                outcomes = zip(numbers, answer.errors, strict=False)
                inspected = {stream: next(states) for stream, error in outcomes if not error}
                for client, streams in batch.items():
                    if self._protect(client, streams, inspected):
                        unused.difference_update(streams.values())
        finally:
            for stream in numbers:
                if answer is None and _is_in_repair(stream):
                    reset = stream.reset if isinstance(stream, ClientCircuit) else stream.abort
                    reset(Loss.IN_REPAIR)
                stream.release(_INSPECTING)
        if answer is None:
            self._release_new(is_prompt=False)
            await connection.receive_parcel()
        self._to_forget += unused

    def _protect(
        self, client: ClientCircuit, streams: Collection[Stream], inspected: dict[Stream, TcpState]
    ) -> bool:
        protector = self._protector
        if client.closed or not self._is_ready(client.server):
            self._waiting |= {} if client.closed else {client: 0.0}
        elif protector.unprotected_streams(client).keys() != {*streams}:
            self._waiting[client] = 0.0
        elif not all(stream in inspected for stream in streams):
            log.debug("%s cannot be protected yet", client)
        elif not (protector.takes_any_tcp or all(inspected[it].sack for it in streams)):
            self._waiting[client] = monotonic() + _TOO_LARGE_SECONDS
        else:
            del self._waiting[client]
            protector.protect(client, {stream: inspected[stream] for stream in streams})
            return True
        return False

    def _on_dropped(self, number: int) -> None:
        if not self._to_forget:
            self._pump.soon(self._forget)
            self._pump.cancel_within(self._pause, _LATER_SECONDS)
        self._to_forget.append(number)

    def _forget(self) -> None:
        """A circuit that the worker has closed stays open until this reaches the driver."""
        if self._to_forget and self._connection:
            with contextlib.suppress(OSError):
                self._connection.send_parcel(Forget(numbers=self._to_forget))
                self._to_forget = []


def _is_in_repair(stream: Stream) -> bool:
    return not stream.closed and bool(stream.sock.getsockopt(socket.IPPROTO_TCP, _TCP_REPAIR))
