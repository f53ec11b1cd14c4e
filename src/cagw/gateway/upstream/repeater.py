"""Hears the IOCs' beacons.

Only one process on a host can have the beacon port, and it must pass beacons on to the others.
So the gateway registers with the host's repeater, or is the repeater when there is none.
The clients that registered with an earlier gateway get their beacons from this one in either case.
"""

import contextlib
import errno
import logging
import socket
from collections.abc import Callable, Iterable
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import NoReturn

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, ProtocolError
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.datagrams import join_group, udp_socket
from cagw.gateway.net.listeners import ANY
from cagw.gateway.upstream import registrations

log = logging.getLogger(__name__)

MAX_SUBSCRIBERS = 4096
_CHECK_SECONDS = 2.0
_PRUNE_SECONDS = 30.0
_SAVE_SECONDS = 0.2
_LOOPBACK = "127.0.0.1"
# In an unused field, it marks the registration of another gateway. That is kept out of the file, or
# gateways that share a folder would pass each beacon round among themselves for ever.
_GATEWAY = 0x63616777


class Repeater:
    """At any time it either has the repeater's port, or is a client of the process that has it.

    Only while it has the port does it take registrations and write their file.
    """

    def __init__(
        self,
        pump: Pump,
        port: int,
        folder: Path,
        searched_hosts: Iterable[str],
        on_beacon: Callable[[Address, int], None],
    ) -> None:
        self._pump = pump
        self._port = port
        self._groups = [host for host in searched_hosts if IPv4Address(host).is_multicast]
        self._on_beacon = on_beacon
        self._file = folder / f".gateway.repeater.{port}"
        self._subscribers: set[tuple[str, int]] = set()
        self._gateways: set[tuple[str, int]] = set()
        self._changed = trio.Event()
        # The one that hears beacons: the port itself, or until then a client of another repeater.
        self._sock: socket.socket | None = None
        self._has_port = False

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_file)
            await self._await_port()
        raise AssertionError

    async def _await_port(self) -> None:
        self._sock = subscription = udp_socket(Address(_LOOPBACK, 0))
        self._pump.watch_datagrams(subscription, self._on_datagram)
        registration = wire.message(
            Command.REPEATER_REGISTER, p1=_GATEWAY, p2=int(IPv4Address(_LOOPBACK))
        )
        while not self._take_port():
            # Again and again, because the repeater may have been replaced by one that is new to us.
            with contextlib.suppress(OSError):
                subscription.sendto(registration, (_LOOPBACK, self._port))
            await trio.sleep(_CHECK_SECONDS)
        self._pump.discard(subscription)
        await self._load()  # the last repeater may have been a gateway with the same folder

    async def _load(self) -> None:
        kept = await trio.to_thread.run_sync(registrations.load, self._file, abandon_on_cancel=True)
        self._subscribers |= set(filter(_is_bound_here, kept))

    async def _keep_file(self) -> NoReturn:
        await self._load()
        while True:
            with trio.move_on_after(_PRUNE_SECONDS):
                await self._changed.wait()
            present = set(filter(_is_bound_here, self._subscribers))
            self._gateways &= present
            if self._has_port and (self._changed.is_set() or present != self._subscribers):
                self._changed, self._subscribers = trio.Event(), present
                save = partial(registrations.save, self._file, present - self._gateways)
                await trio.to_thread.run_sync(save, abandon_on_cancel=True)
                await trio.sleep(_SAVE_SECONDS)
            else:
                self._subscribers = present

    def _take_port(self) -> bool:
        try:
            self._sock = udp_socket(Address(ANY, self._port))
        except OSError:
            return False
        for group in self._groups:
            try:
                join_group(self._sock, group, ANY)
            except OSError as error:
                log.warning("cannot hear beacons sent to %s: %s", group, error.strerror)
        self._has_port = True
        self._pump.watch_datagrams(self._sock, self._on_datagram)
        return True

    def _on_datagram(self, datagram: bytes, sender: tuple[str, int]) -> None:
        if not datagram and self._has_port:  # how older clients register
            self._register(sender)
        with contextlib.suppress(ProtocolError):
            for header, _ in wire.split_datagram(datagram):
                if header.command == Command.REPEATER_REGISTER and self._has_port:
                    self._register(sender, header.p1 == _GATEWAY)
                elif header.command == Command.RSRV_IS_UP:
                    address = IPv4Address(header.p2 or sender[0])
                    beacon = wire.pack_header(*header._replace(size=0, p2=int(address)))
                    for subscriber in self._subscribers:
                        self._send(beacon, subscriber)
                    self._on_beacon(Address(str(address), header.elements), header.p1)

    def _register(self, sender: tuple[str, int], is_gateway: bool = False) -> None:
        if len(self._subscribers) >= MAX_SUBSCRIBERS:
            self._subscribers = set(filter(_is_bound_here, self._subscribers))
        if len(self._subscribers) < MAX_SUBSCRIBERS and _is_bound_here(sender):
            if sender not in self._subscribers:
                self._subscribers.add(sender)
                self._gateways |= {sender} if is_gateway else set()
                self._changed.set()
            address = int(IPv4Address(sender[0]))
            self._send(wire.message(Command.REPEATER_CONFIRM, p2=address), sender)

    def _send(self, datagram: bytes, subscriber: tuple[str, int]) -> None:
        if self._sock is not None:
            with contextlib.suppress(OSError):
                self._sock.sendto(datagram, subscriber)


def _is_bound_here(subscriber: tuple[str, int]) -> bool:
    """True if a process on this host has that address and port."""
    try:
        udp_socket(Address(*subscriber)).close()
    except OSError as error:
        return error.errno == errno.EADDRINUSE
    return False
