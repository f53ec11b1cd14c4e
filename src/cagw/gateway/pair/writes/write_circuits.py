"""Which write circuits there are, and which writes take them."""

import errno
import logging
import socket
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial
from ipaddress import IPv4Address
from time import monotonic
from typing import Protocol

from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Request, new_write
from cagw.gateway.downstream.route import Route
from cagw.gateway.pair.writes.requests import Own, OwnPutCallback, OwnWrite
from cagw.gateway.pair.writes.write_circuit import WriteCircuit, WriterState
from cagw.gateway.setup.options import Service
from cagw.gateway.upstream.ioc import ECHO_PATIENCE
from cagw.gateway.upstream.iocs import Iocs, start_connecting

log = logging.getLogger(__name__)

# Each circuit costs an IOC two threads.
MAX_PER_IOC, MAX_PER_CLIENT = 32, 100
_IDLE_SECONDS, _ECHO_SECONDS, _SWEEP_SECONDS = 60.0, 30.0, 0.25
# In silences: how long a write waits for a new circuit.
_PATIENCE = 2
# After an IOC has refused a circuit: when it is tried again, and for how long that is an alarm.
_RETRY_SECONDS, _REMEMBER_SECONDS = 60.0, 600.0


class WriteJournal(Protocol):
    """What the journal needs to know of writes, and what it decides about them."""

    def on_own_write(self, write: Request) -> None:
        """It has been given a write circuit."""

    def on_dequeued(self, write: Request) -> None:
        """It no longer waits for that circuit."""

    def on_shared_write(self, write: Request, is_queued: bool) -> None:
        """It is to take a shared circuit. It `is_queued` if it first waited for another."""

    def on_writer(self, circuit: WriteCircuit, is_open: bool) -> None: ...
    def admits(self, circuit: WriteCircuit) -> bool: ...
    def is_shared_with_partner(self, ioc_address: str) -> bool: ...
    def has_room_for(self, size: int) -> bool: ...


class WriteCircuits:
    """A client has at most one to each IOC. It outlives the client, to deliver its last writes."""

    journal: WriteJournal

    def __init__(self, service: Service, iocs: Iocs, is_resting: Callable[[str], bool]) -> None:
        """`is_resting` says whether a service address is here, and is not about to move."""
        # The clients whose write circuits are still on their way from the other node.
        self.awaited = Counter[ClientCircuit]()
        # How many writes have taken a shared circuit, other than to this host's own servers.
        self.shared_writes = 0
        self._sources = {service.addresses[it]: host for it, host in service.ioc_addresses.items()}
        self._patience = _PATIENCE * service.silence
        self._iocs = iocs
        self._is_resting = is_resting
        self._circuits: dict[ClientCircuit, dict[Address, WriteCircuit]] = {}
        self._counts = Counter[Address]()
        self._parked: dict[Route, list[Own]] = {}
        # When each of these IOCs last refused a write circuit, and why.
        self._refusals: dict[Address, tuple[float, str]] = {}
        self._swept_at = monotonic()

    def __bool__(self) -> bool:
        return bool(self._circuits)

    def __iter__(self) -> Iterator[WriteCircuit]:
        return iter([it for circuits in self._circuits.values() for it in circuits.values()])

    def of(self, client: ClientCircuit) -> Collection[WriteCircuit]:
        return list(self._circuits[client].values()) if client in self._circuits else ()

    def can_move(self, client: ClientCircuit) -> bool:
        """The partner could take its write circuits."""
        return self.journal.is_shared_with_partner(self._sources[client.server])

    def new_write(self, channel: Channel, header: Header, value: Payload) -> Request:
        if channel.client.server not in self._sources:
            self.journal.on_shared_write(write := new_write(channel, header, value), False)
            return write
        own = (OwnWrite if header.command == Command.WRITE else OwnPutCallback)(
            channel, header, value
        )
        if channel.route in self._parked:
            self._parked[channel.route].append(own)
        else:
            self._assign(own)
        return own

    def _assign(self, write: Own) -> None:
        channel = write.channel
        is_possible = self.can_move(channel.client) and self.journal.has_room_for(len(write.value))
        own = self._circuit_for(channel) if is_possible else None
        if own is None or own.link(channel).is_denied or (own.is_late and not own.is_ready):
            self.shared_writes += _is_on_another_host(channel)
            self.journal.on_shared_write(write, False)
        else:
            write.own, own.waiting[write] = own, None
            self.journal.on_own_write(write)

    def await_circuit(self, route: Route) -> Callable[[], None]:
        """Until the result is called, the route's requests wait and its writes get no circuit."""

        def go_on() -> None:
            for write in self._parked.pop(route, ()):
                if not write.finished:
                    self._assign(write)
            lift()

        self._parked.setdefault(route, [])
        lift = route.bar()
        return go_on

    def adopt(
        self, client: ClientCircuit, ioc: Address, sock: socket.socket, state: WriterState
    ) -> WriteCircuit:
        """`ioc` is the address by which this node knows that IOC."""
        if other := self._circuits.get(client, {}).get(ioc):
            other.drop("the client has two circuits to one IOC")
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        circuit = self._add(client, ioc, sock)
        circuit.restore(state)
        client.route_to(ioc).adopt(circuit)
        circuit.writers.add(client)
        self.on_connected(circuit)
        return circuit

    def on_client_gone(self, client: ClientCircuit) -> None:
        for circuit in self.of(client):
            client.routes[circuit.address].after_queued(partial(self._retire, circuit))

    def tick(self, now: float) -> None:
        if now < self._swept_at + _SWEEP_SECONDS:
            return
        we_stalled, self._swept_at = now - self._swept_at > ECHO_PATIENCE / 2, now
        for circuit in self:
            if we_stalled or circuit.is_held:
                circuit.forgive_silence(now)
            if not (circuit.closed or circuit.is_held):
                self._look_after(circuit, now)
        for ioc, (refused_at, _) in list(self._refusals.items()):
            if now > refused_at + _REMEMBER_SECONDS:
                del self._refusals[ioc]

    def warnings(self) -> list[str]:
        more = f" (and {len(self._refusals) - 1} more)" if len(self._refusals) > 1 else ""
        return [
            f"IOC {ioc}{more} takes no writes from ioc_service: {why}; "
            "check its firewall and its access rules"
            for ioc, (_, why) in list(self._refusals.items())[:1]
        ]

    def admits(self, circuit: WriteCircuit) -> bool:
        return self.journal.admits(circuit)

    def on_dequeued(self, write: Request) -> None:
        self.journal.on_dequeued(write)

    def on_connected(self, circuit: WriteCircuit) -> None:
        self._refusals.pop(circuit.address, None)
        self.journal.on_writer(circuit, True)

    def on_denied(self, circuit: WriteCircuit, channel: Channel) -> None:
        self._note_refusal(circuit.address, "it grants less access than to this node's own address")
        self._send_back(circuit, channel)

    def on_closed(self, circuit: WriteCircuit, reason: str) -> None:
        client, ioc = circuit.client, circuit.address
        del self._circuits[client][ioc]
        if not self._circuits[client]:
            del self._circuits[client]
        self._counts -= Counter([ioc])
        is_up = self._iocs.has_circuit(ioc) and self._is_resting(client.server)
        if is_up and not (circuit.has_spoken or circuit.is_held or client.is_handed_over):
            self._note_refusal(ioc, reason)
        self.journal.on_writer(circuit, False)
        self._send_back(circuit)

    def _circuit_for(self, channel: Channel) -> WriteCircuit | None:
        client, ioc = channel.client, channel.circuit.address
        circuits = self._circuits.get(client, {})
        if ioc in circuits:
            return circuits[ioc]
        refused_at = self._refusals[ioc][0] if ioc in self._refusals else None
        if (
            (refused_at is not None and monotonic() < refused_at + _RETRY_SECONDS)
            or self._counts[ioc] >= MAX_PER_IOC
            or len(circuits) >= MAX_PER_CLIENT
            or not self._is_resting(client.server)
            or not _is_on_another_host(channel)
        ):
            return None
        try:
            sock = start_connecting(ioc, self._sources[client.server])
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:  # which is for `rmt-driver` to report
                self._note_refusal(ioc, str(error.strerror).lower())
            return None
        circuit = self._add(client, ioc, sock)
        circuit.version, circuit.is_late = channel.circuit.version, refused_at is not None
        circuit.greet()
        return circuit

    def _add(self, client: ClientCircuit, ioc: Address, sock: socket.socket) -> WriteCircuit:
        circuit = WriteCircuit(self._iocs, sock, ioc, client, self)
        self._circuits.setdefault(client, {})[ioc] = circuit
        self._counts[ioc] += 1
        return circuit

    def _look_after(self, circuit: WriteCircuit, now: float) -> None:
        circuit.changed.clear()  # the journal has read those by now, if it has the circuit
        if now > circuit.opened_at + self._patience and not circuit.is_ready:
            circuit.is_late = True
            self._send_back(circuit)
        for channel in [link.channel for link in circuit.links.values()]:
            if not (channel.open or channel.requests):
                circuit.unlink(channel)
        is_unwanted = circuit.client.closed or not self.can_move(circuit.client)
        if circuit.is_idle and (is_unwanted or now > circuit.used_at + _IDLE_SECONDS):
            self._retire(circuit)
        circuit.check_alive(now, _ECHO_SECONDS)

    def _retire(self, circuit: WriteCircuit) -> None:
        """It closes once the IOC has taken all, unless the client writes again meanwhile."""

        def on_passed() -> None:
            if circuit.is_idle and circuit.last_write_end == last_write_end:
                circuit.writers.clear()
                circuit.close("no longer needed")

        last_write_end = circuit.last_write_end
        if not (circuit.closed or circuit.awaits_fence):
            circuit.fence(on_passed)

    def _send_back(self, circuit: WriteCircuit, channel: Channel | None = None) -> None:
        """The writes that wait for it, or those of one channel, take the shared circuit."""
        for write in [it for it in circuit.waiting if channel in (None, it.channel)]:
            assert isinstance(write, Own)
            circuit.on_dequeued(write, is_sent=False)
            write.own, self.shared_writes = None, self.shared_writes + 1
            self.journal.on_shared_write(write, True)
            write.channel.route.wake()

    def _note_refusal(self, ioc: Address, why: str) -> None:
        if ioc not in self._refusals:
            log.warning("IOC %s takes no writes from ioc_service: %s", ioc, why)
        self._refusals[ioc] = monotonic(), why


def _is_on_another_host(channel: Channel) -> bool:
    """Only then can the other node reach the same server."""
    circuit = channel.circuit
    if channel.pv.is_own or circuit.closed or IPv4Address(circuit.address.host).is_loopback:
        return False
    return bool(circuit.sock.getsockname()[0] != circuit.address.host)
