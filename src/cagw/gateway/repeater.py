"""Hears the IOCs' beacons.

Only one process on a host can have the beacon port, and it must pass beacons on to the others.
So the gateway registers with the host's repeater, or is the repeater when there is none.
"""

import contextlib
import errno
import logging
import socket
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address
from typing import NoReturn

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, ProtocolError
from cagw.gateway.datagrams import join_group, udp_socket
from cagw.gateway.listeners import ANY
from cagw.gateway.pump import Pump

log = logging.getLogger(__name__)

MAX_SUBSCRIBERS = 4096
_CHECK_SECONDS = 2.0
_PRUNE_SECONDS = 30.0
_LOOPBACK = "127.0.0.1"


class Repeater:
    def __init__(
        self,
        pump: Pump,
        port: int,
        searched_hosts: Iterable[str],
        on_beacon: Callable[[Address, int], None],
    ) -> None:
        self._pump = pump
        self._port = port
        self._groups = [host for host in searched_hosts if IPv4Address(host).is_multicast]
        self._on_beacon = on_beacon
        self._subscribers: set[tuple[str, int]] = set()
        self._sock: socket.socket | None = None

    async def run(self) -> NoReturn:
        subscription = udp_socket(Address(_LOOPBACK, 0))
        self._pump.watch_datagrams(subscription, self._on_datagram)
        registration = wire.message(Command.REPEATER_REGISTER, p2=int(IPv4Address(_LOOPBACK)))
        while not self._take_port():
            # Again and again, because the repeater may have been replaced by one that is new to us.
            with contextlib.suppress(OSError):
                subscription.sendto(registration, (_LOOPBACK, self._port))
            await trio.sleep(_CHECK_SECONDS)
        self._pump.discard(subscription)
        while True:
            await trio.sleep(_PRUNE_SECONDS)
            self._subscribers = set(filter(_is_bound_here, self._subscribers))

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
        self._pump.watch_datagrams(self._sock, self._on_datagram)
        return True

    def _on_datagram(self, datagram: bytes, sender: tuple[str, int]) -> None:
        if not datagram:  # how older clients register
            self._register(sender)
        with contextlib.suppress(ProtocolError):
            for header, _ in wire.split_datagram(datagram):
                if header.command == Command.REPEATER_REGISTER:
                    self._register(sender)
                elif header.command == Command.RSRV_IS_UP:
                    address = IPv4Address(header.p2 or sender[0])
                    beacon = wire.pack_header(*header._replace(size=0, p2=int(address)))
                    for subscriber in self._subscribers:
                        self._send(beacon, subscriber)
                    self._on_beacon(Address(str(address), header.elements), header.p1)

    def _register(self, sender: tuple[str, int]) -> None:
        if len(self._subscribers) >= MAX_SUBSCRIBERS:
            self._subscribers = set(filter(_is_bound_here, self._subscribers))
        if len(self._subscribers) < MAX_SUBSCRIBERS and _is_bound_here(sender):
            self._subscribers.add(sender)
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
