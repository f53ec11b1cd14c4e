"""Brings a client's write circuits back, whether they were moved or are resumed after a crash.

The client does not wait for them. Only its requests to each of those IOCs do, behind a barrier.
"""

import logging
import socket
from collections.abc import Callable, Sequence
from functools import partial

from cagw.ca.wire import Command, Eca, Header
from cagw.gateway.pair.circuits.resumption import Activation
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.writes.requests import OwnPutCallback
from cagw.gateway.pair.writes.write_circuit import WriteCircuit, WriterState
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.rmt.ipc.local import MAX_SOCKETS
from cagw.rmt.ipc.tcp_state import TcpState

log = logging.getLogger(__name__)

_LOST_WRITE = b"the last writes may not have reached the IOC: their circuit could not be resumed"


class ReturningWriter:
    """One write circuit on its way. It ends in `adopt` or in `lose`, exactly once."""

    def __init__(self, writers: WriteCircuits, activation: Activation, state: WriterState) -> None:
        self.state = state
        # Called with the circuit once it has been adopted.
        self.on_adopted: Callable[[WriteCircuit], None] = lambda circuit: None
        self._writers = writers
        self._activation = activation
        self._client = activation.client
        self._ioc = state.ioc
        self._lift: Callable[[], None] = lambda: None
        # The open put-callbacks that it is to answer, by the sid of their channel.
        self._puts: dict[int, OwnPutCallback] = {}
        writers.awaited[self._client] += 1
        activation.when_restored(self._bar)

    def adopt(self, sock: socket.socket) -> None:
        self._activation.when_restored(partial(self._adopt, sock))

    def lose(self, why: str, may_lack_writes: bool = True) -> None:
        log.warning("%s: its circuit to IOC %s cannot go on: %s", self._client, self._ioc, why)
        self._activation.when_restored(partial(self._lose, may_lack_writes))

    def _bar(self) -> None:
        client = self._client
        for sid, link in self.state.links.items():
            if channel := client.channels.get(sid):
                # An IOC with several addresses may be known here by another.
                self._ioc = channel.circuit.address
                if link.put and (header := self._activation.resumption.hand_on_put(channel)):
                    self._puts[sid] = OwnPutCallback(channel, header, b"")
        self._lift = self._writers.await_circuit(client.route_to(self._ioc))

    def _adopt(self, sock: socket.socket) -> None:
        circuit = self._writers.adopt(self._client, self._ioc, sock, self.state)
        for sid, link in self.state.links.items():
            if (put := self._puts.get(sid)) and not put.finished and sid in circuit.links:
                put.open_as(circuit, link.put)
            elif link.put and sid in circuit.links:
                circuit.unlink(circuit.links[sid].channel)
        self.on_adopted(circuit)
        self._finish()
        circuit.parse(circuit.input)

    def _lose(self, may_lack_writes: bool) -> None:
        for put in self._puts.values():
            if not put.finished:
                put.fail(Eca.DISCONN)
        for sid in self.state.links if may_lack_writes else ():
            if channel := self._client.channels.get(sid):
                # libca finds the channel of a failed write by the last field.
                write = Header(Command.WRITE, 0, channel.pv.dtype, 1, sid, channel.cid)
                channel.reply_error(write, Eca.PUTFAIL, _LOST_WRITE)
        self._finish()

    def _finish(self) -> None:
        self._writers.awaited[self._client] -= 1
        if not self._writers.awaited[self._client]:
            del self._writers.awaited[self._client]
        self._lift()


Rebuilt = list[tuple[ReturningWriter, TcpState, socket.socket]]


async def rebuild(batch: Sequence[tuple[ReturningWriter, TcpState]], driver: DriverLink) -> Rebuilt:
    """Those that it does not return are lost."""
    rebuilt: Rebuilt = []
    for start in range(0, len(batch), MAX_SOCKETS):
        part = batch[start : start + MAX_SOCKETS]
        try:
            sockets = await driver.rebuild([tcp for _, tcp in part])
        except DriverError as error:
            sockets = [str(error)] * len(part)
        for (writer, tcp), sock in zip(part, sockets, strict=True):
            if isinstance(sock, str):
                writer.lose(sock)
            else:
                rebuilt.append((writer, tcp, sock))
    return rebuilt


async def release(rebuilt: Rebuilt, driver: DriverLink) -> None:
    """It waits for the address."""
    for start in range(0, len(rebuilt), MAX_SOCKETS):
        part = rebuilt[start : start + MAX_SOCKETS]
        try:
            errors = await driver.release([it[2] for it in part], [it[1] for it in part])
        except DriverError as error:
            errors = [str(error)] * len(part)
        for (writer, _, sock), failure in zip(part, errors, strict=True):
            if failure:
                sock.close()
                writer.lose(failure)
            else:
                writer.adopt(sock)
