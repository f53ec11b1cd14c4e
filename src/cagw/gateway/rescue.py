"""When a service address moves, the circuits on it are ended at once, on both nodes."""

import logging
import socket
import struct
from ipaddress import IPv4Address
from pathlib import Path
from time import monotonic

import trio

from cagw.gateway.client import ClientCircuit
from cagw.gateway.clients import Clients
from cagw.gateway.journal import PER_ENTRY, Circuit, Entry, Journal
from cagw.gateway.journal_link import JournalReceiver, JournalSender
from cagw.gateway.options import Service
from cagw.rmt import local
from cagw.rmt.lease import Lease
from cagw.rmt.local import LinkError
from cagw.rmt.messages import Orphans

log = logging.getLogger(__name__)

_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Rescue:
    def __init__(self, service: Service, run_dir: Path, lease: Lease, clients: Clients) -> None:
        self._service = service
        self._run_dir = run_dir
        self._lease = lease
        self._clients = clients
        self._journal = Journal()
        self._sender = JournalSender(service)
        self._receiver = JournalReceiver(service, self._on_entry)
        self._held: set[str] = set()
        self._lost: set[str] = set()
        self._partner_unfit_at = monotonic()
        clients.on_change = self._on_client

    def partner_circuits(self) -> int:
        return len(self._journal)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._sender.run)
            nursery.start_soon(self._receiver.run)

    def follow_lease(self) -> bool:
        """True if an address has come."""
        held = set(self._lease.held)
        lost = set(self._lease.partner_addresses) - held
        gained, newly_lost = held - self._held, lost - self._lost
        self._held, self._lost = held, lost
        for name in gained:
            self._reset_orphans(name)
        for name in newly_lost:
            self._abandon(self._service.addresses[name])
        if not self._lease.partner_fit:
            self._partner_unfit_at = monotonic()
        return bool(gained)

    def warnings(self) -> tuple[str, ...]:
        service = self._service
        if monotonic() - max(self._receiver.heard_at, self._partner_unfit_at) < 5 * service.silence:
            return ()
        return (f"it does not hear of the partner's circuits; open TCP port {service.link_port}",)

    def _on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if client.server in self._service.addresses.values():
            host, port = client.peer
            self._sender.note(Circuit(IPv4Address(client.server), IPv4Address(host), port), is_open)

    def _on_entry(self, entry: Entry) -> None:
        self._journal.apply(entry, monotonic())
        if entry.opened:
            for name in self._held:
                self._reset_orphans(name)

    def _reset_orphans(self, name: str) -> None:
        address = IPv4Address(self._service.addresses[name])
        clients = [(each.client, each.port) for each in self._journal.take(address)]
        try:
            for start in range(0, len(clients), PER_ENTRY):
                with local.connect(self._run_dir, local.DRIVER_SOCKET) as connection:
                    connection.send(
                        Orphans(address=address, clients=clients[start : start + PER_ENTRY])
                    )
        except (OSError, LinkError) as error:
            log.error("cannot ask rmt-driver to reset the circuits on %s: %s", address, error)

    def _abandon(self, address: str) -> None:
        for circuit in [each for each in self._clients.circuits if each.server == address]:
            circuit.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            circuit.close("its address has moved to the partner")
