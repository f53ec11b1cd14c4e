"""Resets the circuits that were left on an address that has moved here."""

import contextlib
import logging
from collections.abc import Sequence

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.driver.addresses import AddressKeeper

log = logging.getLogger(__name__)

# Nothing says whether it worked, and Linux answers a circuit's stray ACKs twice a second at most.
_PAUSES = (0, 0.05, 0.5, 1, 2, 4)
_BURST, _BURST_SECONDS = 50, 0.002


async def reset(server: Address, clients: Sequence[Address], keeper: AddressKeeper) -> None:
    log.info("resetting %d circuits on %s", len(clients), server.host)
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
