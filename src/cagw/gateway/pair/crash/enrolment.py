"""Begins to protect circuits. `rmt-driver` reads their sequence numbers and holds them open."""

import contextlib
import logging
import math
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.circuits.circuit_state import batches, is_too_large_to_copy, may_be_copied
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.crash.protection import Protector
from cagw.rmt.ipc import local
from cagw.rmt.ipc.circuit_messages import Forget, Keep, Repaired
from cagw.rmt.ipc.local import Connection, LinkError

log = logging.getLogger(__name__)

# A younger circuit is likely to be a single get or put.
_AGE_SECONDS = 0.1
_RETRY_SECONDS, _TOO_LARGE_SECONDS = 1.0, 600.0
_CHANNELS_PER_BATCH = 3000
_TCP_REPAIR = 19
_INSPECTING = "inspecting"


class Enrolment:
    """Every open circuit on a service address is either protected or in `_waiting`.

    A circuit is held while the driver reads its socket, so the sequence numbers fit its snapshot.
    """

    def __init__(
        self,
        protector: Protector,
        pump: Pump,
        run_dir: Path,
        silence: float,
        is_resting: Callable[[str], bool],
    ) -> None:
        """`is_resting` says whether an address is here, and is not about to move."""
        self.complaint = ""
        self._protector = protector
        self._pump = pump
        self._run_dir = run_dir
        self._patience = silence / 3
        self._is_resting = is_resting
        # When to try each circuit that is not protected.
        self._waiting: dict[ClientCircuit, float] = {}
        self._connection: Connection | None = None
        self._to_forget: list[int] = []
        self._pause = trio.CancelScope()
        protector.on_exposed = self._on_exposed

    def on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if is_open:
            self._waiting[client] = monotonic() + _AGE_SECONDS
            self._look_soon()
        else:
            self._waiting.pop(client, None)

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
            await trio.sleep(self._patience)

    async def _converse(self, connection: Connection) -> NoReturn:
        while True:
            self._forget()
            if batch := next(batches(self._due(), _CHANNELS_PER_BATCH), None):
                await self._enrol(batch, connection)
                continue
            with trio.CancelScope() as self._pause:
                if self._waiting or self._to_forget:
                    self._look_soon()
                await connection.receive()

    def _look_soon(self) -> None:
        """Without this, the task sleeps until the driver closes the connection."""
        self._pump.cancel_within(self._pause, _AGE_SECONDS / 2)

    def _due(self) -> Iterator[ClientCircuit]:
        now, protector = monotonic(), self._protector
        addresses = {client.server for client in self._waiting}
        ready = {it for it in addresses if self._is_resting(it) and not protector.obstacle(it)}
        for client, due in self._waiting.items() if ready else ():
            if due <= now and is_too_large_to_copy(client):
                log.warning("%s is unprotected: it is over -max_moved_channels", client)
                self._waiting[client] = now + _TOO_LARGE_SECONDS
            elif due <= now and client.server in ready and may_be_copied(client):
                yield client

    async def _enrol(self, batch: list[ClientCircuit], connection: Connection) -> None:
        protector, now = self._protector, monotonic()
        numbers = [protector.numbers[client] for client in batch]
        request = Keep(numbers=numbers, until=now + self._patience / 2)
        connection.send_parcel(request, [client.sock for client in batch])
        answer = None
        for client in batch:
            client.hold(_INSPECTING)
            self._waiting[client] = now + _RETRY_SECONDS
        try:
            with trio.move_on_after(self._patience):
                answer, _ = await connection.receive_parcel()
            if isinstance(answer, Repaired):
                self._protect(batch, answer)
        finally:
            for client in batch:
                if answer is None and _is_in_repair(client):
                    client.reset(Loss.IN_REPAIR)
                client.release(_INSPECTING)
        if answer is None:
            await connection.receive_parcel()
        for client, number in zip(batch, numbers, strict=True):
            if client.closed or client in self._waiting:
                self._to_forget.append(number)

    def _protect(self, batch: list[ClientCircuit], answer: Repaired) -> None:
        states = iter(answer.states)
        for client, error in zip(batch, answer.errors, strict=False):
            tcp = None if error else next(states)
            if client.closed or self._protector.obstacle(client.server):
                continue
            if tcp is None:
                log.debug("%s cannot be protected yet: %s", client, error)
            elif not tcp.sack:  # it could not tell whether it holds more than it has acknowledged
                self._waiting[client] = math.inf
            elif self._is_resting(client.server):
                del self._waiting[client]
                self._protector.protect(client, tcp)

    def _on_exposed(self, client: ClientCircuit, number: int) -> None:
        if not client.closed:
            self._waiting[client] = monotonic() + _AGE_SECONDS
        self._look_soon()
        if not self._to_forget:
            self._pump.soon(self._forget)
        self._to_forget.append(number)

    def _forget(self) -> None:
        """A circuit that the worker has closed stays open until this reaches the driver."""
        if self._to_forget and self._connection:
            with contextlib.suppress(OSError):
                self._connection.send_parcel(Forget(numbers=self._to_forget))
                self._to_forget = []


def _is_in_repair(client: ClientCircuit) -> bool:
    return not client.closed and bool(client.sock.getsockopt(socket.IPPROTO_TCP, _TCP_REPAIR))
