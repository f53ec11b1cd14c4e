"""Brings rebuilt circuits to life, whether they were moved or are resumed after a crash."""

import logging
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.circuits.probation import RESET_SECONDS
from cagw.gateway.pair.circuits.resumption import RESTORING, SILENT, Resumption
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.links.polling import until
from cagw.rmt.ipc.tcp_state import TcpState

log = logging.getLogger(__name__)

_PROMPT_SECONDS, _POLL_SECONDS = 0.1, 0.002
# Of Linux's `tcp_info`: the state, and how many segments have come in.
_TCP_INFO = struct.Struct("B139xI")
_CLOSED = 7


@dataclass(slots=True)
class Activation:
    resumption: Resumption
    tcp: TcpState
    # Its unparsed input may have writes.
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
        client.release(RESTORING)


async def _hears_from(client: ClientCircuit) -> bool:
    def is_known() -> bool:
        return client.closed or _has_answered(client.sock)

    if await until(is_known, _PROMPT_SECONDS, _POLL_SECONDS):
        return True
    # The driver's probe may have been lost. `probation.py` has the kernel send more, and resets a
    # circuit that answers none of them.
    return await until(is_known, 2 * RESET_SECONDS, 10 * _POLL_SECONDS)


def _has_answered(sock: socket.socket) -> bool:
    info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    state, segments = _TCP_INFO.unpack(info)
    return bool(state != _CLOSED and segments)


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
            log.warning("%s has not come: %s", driver.address, error)
            errors = [str(error)] * len(alive)
        for activation, failure in zip(alive, errors, strict=True):
            if failure:
                activation.client.reset(failure)
            else:
                activation.client.release(SILENT)
        for activation in batch:
            activation.released.set()
    return sum(map(bool, errors))
