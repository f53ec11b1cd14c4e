"""Which circuits to IOCs there are, and when a new one may be made."""

import contextlib
import logging
import math
import os
import pwd
import socket
from collections import deque
from collections.abc import Callable
from time import monotonic

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.setup.limits import Overload
from cagw.gateway.setup.settings import Settings
from cagw.gateway.upstream.ioc import ECHO_PATIENCE, IocCircuit, Lane

log = logging.getLogger(__name__)

# A circuit that is lost more often than this in so many seconds is flapping.
_USUAL_LOSSES, _FLAPPING_SECONDS = 4, 60.0


class Iocs:
    """At most one circuit to each IOC for each `Lane`."""

    def __init__(self, pump: Pump, settings: Settings) -> None:
        self.pump = pump
        self.meters = pump.meters
        self.max_array_bytes = settings.max_array_bytes
        self.greeting = _greeting()
        self.on_search_reply: Callable[[Header, Address], None] = lambda header, server: None
        # Called when a name server has said its version, and when a circuit is lost.
        self.on_name_server: Callable[[], None] = lambda: None
        self.on_loss: Callable[[], None] = lambda: None
        self.lost_at = -math.inf
        self._echo_period = settings.echo_period
        self._circuits: dict[tuple[Address, Lane], IocCircuit] = {}
        self._losses: dict[tuple[Address, Lane], deque[float]] = {}
        # When each of these servers last refused a further circuit.
        self._refusals: dict[Address, float] = {}
        self._swept = monotonic()

    def circuit(
        self, address: Address, lane: Lane = Lane.ORDINARY, version: int = 0
    ) -> IocCircuit | None:
        """None while it is left alone, or cannot be made."""
        if circuit := self._circuits.get((address, lane)):
            return circuit
        losses = self._losses.get((address, lane))
        if losses and monotonic() < losses[-1] + self._hold_off(len(losses)):
            return None
        try:
            sock = start_connecting(address)
        except OSError as error:
            log.warning("IOC %s: cannot connect: %s", address, error.strerror)
            return None
        circuit = self._circuits[address, lane] = IocCircuit(self, sock, address, lane)
        circuit.version = version or circuit.version
        circuit.greet()
        return circuit

    def beside(self, circuit: IocCircuit, lane: Lane) -> IocCircuit | None:
        """Another circuit to the same server, or that one if the server takes no more."""
        if circuit.address in self._refusals and (circuit.address, lane) not in self._circuits:
            return circuit
        return self.circuit(circuit.address, lane, circuit.version)

    def has_circuit(self, address: Address) -> bool:
        return any((address, lane) in self._circuits for lane in Lane)

    def count_connected(self) -> int:
        return len({it.address for it in self._circuits.values() if it.has_spoken})

    def forget(self, circuit: IocCircuit) -> None:
        key = circuit.address, circuit.lane
        if self._circuits.pop(key, None) and (circuit.channels or circuit.is_name_server):
            self.lost_at = monotonic()
            self.on_loss()
        if not circuit.has_spoken and circuit.lane is not Lane.ORDINARY:
            self._refusals[circuit.address] = monotonic()
        if circuit.channels:
            losses = self._losses.setdefault(key, deque())
            losses.append(monotonic())
            if seconds := self._hold_off(len(losses)):
                text = "%s was lost %d times in a minute; not reconnecting for %d s (-max_hold_off)"
                self.meters.overload(Overload.flappingIocs, text, circuit, len(losses), seconds)

    def probe(self, address: Address) -> None:
        """A rebooted host resets the circuits that it no longer knows, once they are used."""
        for lane in Lane:
            if circuit := self._circuits.get((address, lane)):
                circuit.probe(monotonic())

    def sweep(self, now: float) -> Chore:
        we_stalled, self._swept = now - self._swept > ECHO_PATIENCE / 2, now
        for key, losses in list(self._losses.items()):
            if losses[0] < now - max(_FLAPPING_SECONDS, self._hold_off(len(losses))):
                losses.popleft()
            if not losses:
                del self._losses[key]
        for address, refused_at in list(self._refusals.items()):
            if refused_at < now - _FLAPPING_SECONDS:
                del self._refusals[address]
        for circuit in list(self._circuits.values()):
            if we_stalled:
                circuit.forgive_silence(now)
            if not circuit.closed:
                circuit.check_alive(now, self._echo_period)
            if circuit.requests and not circuit.closed:
                yield from circuit.expire_requests(now)
            yield

    def _hold_off(self, losses: int) -> int:
        return min((1 << max(losses - _USUAL_LOSSES, 0)) // 2, self.pump.limits.max_hold_off)


def start_connecting(address: Address, source: str = "") -> socket.socket:
    sock = socket.socket()
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if source:
            sock.bind((source, 0))
        with contextlib.suppress(BlockingIOError):
            sock.connect(address)
    except OSError:
        sock.close()
        raise
    return sock


def _greeting() -> bytes:
    """The IOC's access rules see the gateway's user and host, not the client's."""
    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        user = str(os.getuid())
    return (
        wire.message(Command.VERSION, 0, wire.MINOR_VERSION)
        + wire.message(Command.CLIENT_NAME, payload=os.fsencode(user) + b"\0")
        + wire.message(Command.HOST_NAME, payload=os.fsencode(socket.gethostname()) + b"\0")
    )
