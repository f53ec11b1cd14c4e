"""Announces a service address again when another host that had it too has gone.

In a split brain both nodes hold the addresses, and a neighbour's ARP entry may name either. If that
node is then stopped, the entry leads nowhere until it expires. The nodes need not have heard a word
from each other, so this node asks the network itself. It does not announce while the rival is still
there, because that would only take the rival's clients away from their circuits.
"""

import contextlib
import logging
from collections.abc import Callable
from typing import NoReturn

import trio

from cagw.driver.builtin.addresses import AddressKeeper
from cagw.driver.tcp.probes import hear_holders

log = logging.getLogger(__name__)

_EVERY_SECONDS, _LISTEN_SECONDS = 1.0, 0.25
# One unanswered question may only be a lost packet.
_MISSES = 3


async def watch_for_rivals(
    keeper: AddressKeeper, address: str, is_partner_heard: Callable[[], bool]
) -> NoReturn:
    """Sends nothing in a healthy pair, where `rmtd` knows who holds each address."""
    # By hardware address: how many questions in a row each rival has left unanswered.
    misses: dict[str, int] = {}
    while True:
        await trio.sleep(_EVERY_SECONDS - _LISTEN_SECONDS)
        if not keeper.holds(address):
            misses.clear()
        elif misses or not is_partner_heard():
            holders = await _other_holders(keeper.device_of(address), address)
            for rival in holders - misses.keys():
                log.warning("%s is also held by the host with hardware address %s", address, rival)
            misses = {it: count + 1 for it, count in misses.items()} | dict.fromkeys(holders, 0)
            for rival in [it for it, count in misses.items() if count >= _MISSES]:
                del misses[rival]
                log.info("announcing %s again, because %s no longer holds it", address, rival)
                keeper.announce_again()


async def _other_holders(device: str, address: str) -> set[str]:
    found: set[str] = set()
    # The keeper reports a missing interface or privilege.
    with contextlib.suppress(OSError), trio.move_on_after(_LISTEN_SECONDS):
        await hear_holders(
            device, address, lambda hardware: found.add(hardware.hex(":")), is_routine=True
        )
    return found
