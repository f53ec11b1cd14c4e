"""Holds duplicates of the worker's protected sockets, so that its death closes no circuit."""

import contextlib
import logging
import socket
from collections import defaultdict
from time import monotonic

import trio

from cagw.ca.addresses import Address
from cagw.driver.builtin.addresses import AddressKeeper
from cagw.driver.tcp import resets, tcp_repair
from cagw.driver.tcp.conntrack import Conntrack
from cagw.driver.tcp.neighbours import drop_waiting_packets
from cagw.rmt.ipc.circuit_messages import Forget, Keep, Repaired
from cagw.rmt.ipc.local import Connection, LinkError
from cagw.rmt.ipc.messages import Message
from cagw.rmt.ipc.tcp_state import Ends, TcpState

log = logging.getLogger(__name__)

MAX_KEPT = 100_000
_LEAVING_SECONDS = 2.0
_CLOSING_SECONDS = 0.1
_RETURNING_SECONDS = 3600.0


class SocketKeeper:
    """The duplicates of one worker's sockets, by the numbers that the worker gave them.

    While a duplicate is open, the kernel sends its client no FIN or reset. If the worker dies, the
    duplicates stay open until the address has left, and then close without a word.
    """

    def __init__(self, keeper: AddressKeeper, conntrack: Conntrack, port: int) -> None:
        self._conntrack = conntrack
        self._keeper = keeper
        self._port = port
        self._kept: dict[int, socket.socket] = {}

    async def run(
        self, connection: Connection, message: Message, sockets: list[socket.socket]
    ) -> None:
        try:
            with contextlib.suppress(LinkError, OSError):
                while True:
                    if isinstance(message, Keep):
                        connection.send_parcel(self._keep(message, sockets))
                    for number in message.numbers if isinstance(message, Forget) else ():
                        self._forget(number)
                    message, sockets = await connection.receive_parcel()
            connection.close()
            by_address = defaultdict[str, list[socket.socket]](list)
            for sock in self._kept.values():
                by_address[sock.getsockname()[0]].append(sock)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_purge)
                for address, orphans in by_address.items():
                    nursery.start_soon(self._hold_open, address, orphans)
        finally:
            for sock in self._kept.values():
                sock.close()

    def _keep(self, request: Keep, sockets: list[socket.socket]) -> Repaired:
        errors: list[str] = []
        states: list[TcpState] = []
        for number, sock in zip(request.numbers, sockets, strict=False):
            self._forget(number)
            try:
                if not self._keeper.may_have_circuit(Address(*sock.getsockname()), self._port):
                    raise OSError(0, "it is not a circuit of a service address")
                if monotonic() > request.until or len(self._kept) >= MAX_KEPT:
                    raise OSError(0, "rmt-driver is too busy")
                states.append(tcp_repair.inspect(sock))
                self._kept[number] = sock
                errors.append("")
            except OSError as error:
                errors.append(str(error.strerror))
                sock.close()
        return Repaired(errors=errors, states=states)

    def _forget(self, number: int) -> None:
        if sock := self._kept.pop(number, None):
            sock.close()

    async def _hold_open(self, address: str, orphans: list[socket.socket]) -> None:
        """The worker has gone. Nothing may tell the clients until the address has gone too."""
        log.info("keeping %d circuits on %s open for the partner", len(orphans), address)
        with trio.move_on_after(_LEAVING_SECONDS):
            await self._keeper.await_address(address, is_held=False)
        circuits = []
        for sock in orphans:
            with sock, contextlib.suppress(OSError):
                if not self._keeper.holds(address):
                    circuits.append(
                        Ends(Address(*sock.getsockname()), Address(*sock.getpeername()))
                    )
                    tcp_repair.silence(sock)
        self._conntrack.forget(circuits)
        server = Address(address, self._port)
        clients = [each.peer for each in circuits if each.own == server]
        # The partner may have been lost too. A circuit that it has resumed takes no harm.
        with trio.move_on_after(_RETURNING_SECONDS), contextlib.suppress(OSError):
            await self._keeper.await_address(address)
            await resets.reset(server, clients, self._keeper, self._conntrack)


async def _purge() -> None:
    """What a dead worker sent to an IOC must not follow what its clients send through the partner.

    Its descriptors close in turn, so a socket to an IOC may outlast the connection by a moment.
    """
    for pause in (0, _CLOSING_SECONDS):
        await trio.sleep(pause)
        with contextlib.suppress(OSError):
            await trio.to_thread.run_sync(drop_waiting_packets)
