"""The gateway's beacons. A run of quick ones, an anomaly, makes clients search again."""

import itertools
import math
import socket
from typing import NoReturn

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command
from cagw.gateway.net.datagrams import Broadcaster

FIRST_PERIOD = 0.02


class BeaconSender:
    """The wait between beacons doubles up to the period, and an anomaly starts it again.

    An anomaly that is inhibited is put off, not dropped. Several that wait become one.
    """

    def __init__(self, period: float, inhibit: float) -> None:
        self._period = period
        self._inhibit = inhibit
        self._servers: list[tuple[Address, Broadcaster]] = []
        self._anomaly_due = math.inf
        self._inhibited_until = -math.inf
        self._wake = trio.Event()

    def add(self, server: Address, broadcaster: Broadcaster) -> None:
        self._servers.append((server, broadcaster))

    def announce(self, urgent: bool = False) -> None:
        """Send an anomaly: now if urgent, or else as soon as `reconnect_inhibit` allows."""
        now = trio.current_time()
        due = now if urgent else max(now, self._inhibited_until)
        if due < self._anomaly_due:
            self._anomaly_due = due
            self._wake.set()

    async def run(self) -> NoReturn:
        delay = FIRST_PERIOD
        for number in itertools.count():
            self._send(number & wire.MAX_ID)
            next_beacon = trio.current_time() + delay
            delay = min(delay * 2, self._period)
            while (deadline := min(next_beacon, self._anomaly_due)) > trio.current_time():
                self._wake = trio.Event()
                with trio.move_on_at(deadline):
                    await self._wake.wait()
            if self._anomaly_due <= trio.current_time():
                self._anomaly_due, delay = math.inf, FIRST_PERIOD
                self._inhibited_until = trio.current_time() + self._inhibit
        raise AssertionError

    def _send(self, number: int) -> None:
        for (host, port), broadcaster in self._servers:
            address = int.from_bytes(socket.inet_aton(host))
            broadcaster.send(
                wire.message(Command.RSRV_IS_UP, wire.MINOR_VERSION, port, number, address)
            )
