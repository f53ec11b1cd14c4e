"""Resets the circuits that the worker says were left on an address that has moved here."""

import contextlib
import logging
import socket
from pathlib import Path
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.driver.addresses import AddressKeeper
from cagw.rmt import local
from cagw.rmt.local import Connection, LinkError
from cagw.rmt.messages import Orphans

log = logging.getLogger(__name__)

# Nothing says whether it worked, and Linux answers a circuit's stray ACKs twice a second at most.
_PAUSES = (0, 0.05, 0.5, 1, 2, 4)
_WAIT_FOR_ADDRESS = 10.0
_BURST, _BURST_SECONDS = 50, 0.002
_MAX_TASKS = 256


async def serve(
    listener: socket.socket, keeper: AddressKeeper, run_dir: Path, port: int
) -> NoReturn:
    async with trio.open_nursery() as nursery:
        while True:
            connection = await local.accept(listener)
            if len(nursery.child_tasks) < _MAX_TASKS:
                nursery.start_soon(_obey, connection, keeper, run_dir, port)
            else:
                connection.close()
    raise AssertionError


async def _obey(connection: Connection, keeper: AddressKeeper, run_dir: Path, port: int) -> None:
    try:
        with connection, trio.fail_after(_WAIT_FOR_ADDRESS):
            message = await connection.receive()
            connection.check_peer(run_dir)
            if not isinstance(message, Orphans):
                raise LinkError("it named no circuits")
            await keeper.await_address(str(message.address))
        log.info("resetting %d circuits on %s", len(message.clients), message.address)
        await _reset(Address(str(message.address), port), message, keeper)
    except (LinkError, OSError, trio.TooSlowError) as error:
        log.warning("cannot reset circuits: %s", str(error) or "their address is not here")


async def _reset(server: Address, message: Orphans, keeper: AddressKeeper) -> None:
    clients = [Address(str(host), port) for host, port in message.clients]
    with packets.raw_socket() as sock:
        for pause in _PAUSES:
            await trio.sleep(pause)
            for count, client in enumerate(clients, 1):
                if not keeper.holds(server.host):
                    break
                with contextlib.suppress(OSError):
                    sock.sendto(packets.stray_ack(server, client), (client.host, 0))
                if count % _BURST == 0:
                    await trio.sleep(_BURST_SECONDS)
