"""The third heartbeat path, on the IOCs' network.

Each node finds its own address there, and tells it in every heartbeat. A node that has restarted
learns its partner's from the heartbeats that the partner goes on sending to it.
"""

import logging
import socket
from collections.abc import Iterator
from contextlib import closing, suppress
from ipaddress import IPv4Address
from typing import NoReturn

import trio

from cagw.ca.addresses import Address, parse_address
from cagw.config import Host
from cagw.errors import UserError
from cagw.rmt.core.heartbeat import IOC_PATH
from cagw.rmt.daemon.paths import PathSocket
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.system.interfaces import interface_of, interfaces

log = logging.getLogger(__name__)

_LOOK_SECONDS = 5.0


def find_ioc_address(host: Host) -> str:
    """Empty if there is none. It may wait for DNS.

    Of several IOC networks, one that no other heartbeat path uses is the best.
    """
    floating = {*host.service_addresses.values(), *host.ioc_service_addresses.values()}
    found = [
        each
        for each in _candidates(host)
        if each not in floating and not IPv4Address(each).is_loopback
    ]
    return min(found, key=lambda each: each in host.own_addresses.values(), default="")


async def keep_ioc_path(host: Host, supervisor: Supervisor) -> NoReturn:
    """An interface may get its address only when its cable is put in, or may get another."""
    while True:
        address = await trio.to_thread.run_sync(find_ioc_address, host, abandon_on_cancel=True)
        if not address:
            await trio.sleep(_LOOK_SECONDS)
            continue
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_use, address, host, supervisor)
            while True:
                await trio.sleep(_LOOK_SECONDS)
                if not await trio.to_thread.run_sync(interface_of, address):
                    break
            nursery.cancel_scope.cancel()


async def _use(address: str, host: Host, supervisor: Supervisor) -> None:
    if address in host.own_addresses.values():
        supervisor.node.ioc_address = address
        return
    try:
        own = Address(address, host.config.pair.heartbeat_port)
        path = PathSocket(host.name, IOC_PATH, own, None)
    except UserError as error:
        log.warning("%s; until rmtd restarts, heartbeats use only two paths", error)
        return
    with closing(path):
        supervisor.node.ioc_address, supervisor.paths[IOC_PATH] = address, path
        try:
            await supervisor.listen(path)
        finally:
            del supervisor.paths[IOC_PATH]


def _candidates(host: Host) -> Iterator[str]:
    if floating := host.own.ioc_service:
        yield from (each.address for each in interfaces() if IPv4Address(floating) in each.network)
        return
    for entry in host.config.gateway.ioc_addresses if host.config.gateway else ():
        # Connecting a UDP socket sends nothing. It only makes the kernel choose a route.
        with suppress(OSError, UnicodeError), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.connect(parse_address(entry, 1))
            yield sock.getsockname()[0]
