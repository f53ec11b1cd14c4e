"""Sees to the circuits on a service address when that moves: they go along, or are reset."""

import logging
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from time import monotonic

import trio

from cagw.gateway.client import ClientCircuit
from cagw.gateway.clients import Clients
from cagw.gateway.options import Service
from cagw.gateway.pair.arrival import Arrival
from cagw.gateway.pair.departure import Departure
from cagw.gateway.pair.driver_link import DriverError, DriverLink
from cagw.gateway.pair.journal import Circuit, Entry, Journal
from cagw.gateway.pair.journal_link import JOURNAL, JournalReceiver, JournalSender
from cagw.gateway.pair.move_link import MOVE, Offer, conversing
from cagw.gateway.pair.partner_link import BrokenLinkError, Link
from cagw.gateway.pair.partner_port import PartnerPort
from cagw.gateway.pair.polling import until
from cagw.rmt.lease import Lease
from cagw.rmt.move import Move, Progress, Stage

log = logging.getLogger(__name__)

# Each past move lasts for as long as a put-callback that it left behind is open.
MAX_PAST_MOVES = 100
# How long a worker that is stopping waits for those.
LINGER_SECONDS = 30.0
_POLL_SECONDS = 0.05


class Rescue:
    def __init__(self, service: Service, run_dir: Path, lease: Lease, clients: Clients) -> None:
        self.progress: dict[int, Progress] = {}
        self.on_progress: Callable[[], None] = lambda: None
        self._service = service
        self._lease = lease
        self._clients = clients
        self._drivers = {name: DriverLink(run_dir, it) for name, it in service.addresses.items()}
        self._journal = Journal()
        self._sender = JournalSender(service)
        self._receiver = JournalReceiver(self._on_entry)
        self._port = PartnerPort(service, {JOURNAL: self._receiver.hear, MOVE: self._on_move})
        self._held: set[str] = set()
        self._lost: set[str] = set()
        self._partner_unfit_at = monotonic()
        self._nursery: trio.Nursery | None = None
        self._ordered: dict[int, Departure] = {}
        self._running: dict[Departure, None] = {}
        clients.on_change = self._on_client

    def partner_circuits(self) -> int:
        return len(self._journal)

    async def run(self) -> None:
        async with trio.open_nursery() as self._nursery:
            self._nursery.start_soon(self._sender.run)
            self._nursery.start_soon(self._port.run)

    async def linger(self) -> None:
        if not await until(lambda: not self._running, LINGER_SECONDS, _POLL_SECONDS):
            log.warning("stopping with put-callbacks open; their clients get ECA_DISCONN")

    def follow_lease(self) -> bool:
        """True if an address has come."""
        held = set(self._lease.held)
        lost = set(self._lease.partner_addresses) - held
        gained, newly_lost = held - self._held, lost - self._lost
        self._held, self._lost = held, lost
        self._follow_moves()
        for name in gained:
            self._reset_orphans(name)
        for name in newly_lost:
            for circuit in self._clients.on_address(self._service.addresses[name]):
                circuit.reset("its address has moved to the partner")
        if not self._lease.partner_fit:
            self._partner_unfit_at = monotonic()
        return bool(gained)

    def warnings(self) -> tuple[str, ...]:
        service = self._service
        if monotonic() - max(self._receiver.heard_at, self._partner_unfit_at) < 5 * service.silence:
            return ()
        return (f"it does not hear of the partner's circuits; open TCP port {service.link_port}",)

    def _follow_moves(self) -> None:
        moves = {move.number: move for move in self._lease.moves}
        for number, departure in list(self._ordered.items()):
            departure.follow(moves.get(number))
            if number not in moves:
                del self._ordered[number]
                self.progress.pop(number, None)
            elif departure not in self._running and moves[number].stage is Stage.CROSSING:
                text = "its circuits are reset, because they could not be moved"
                if self.progress.get(number, Progress(Stage.PREPARING)).stage is Stage.PREPARING:
                    self.progress[number] = Progress(Stage.CROSSING, text, failed=True)
        for move in moves.values():
            if move.number not in self._ordered and self._nursery:
                self._depart(move, self._nursery)

    def _depart(self, move: Move, nursery: trio.Nursery) -> None:
        def report(progress: Progress) -> None:
            if self._ordered.get(move.number) is departure:
                self.progress[move.number] = progress
                self.on_progress()

        async def run() -> None:
            try:
                await departure.run()
            finally:
                del self._running[departure]

        driver, on_captured = self._drivers[move.home], partial(self._on_captured, move.home)
        departure = Departure(move, self._service, self._clients, driver, report, on_captured)
        self._ordered[move.number], self._running[departure] = departure, None
        if len(self._running) > MAX_PAST_MOVES:
            next(iter(self._running)).give_up()
        nursery.start_soon(run)

    async def _on_move(self, link: Link, host: str) -> None:
        assert self._nursery is not None
        async with conversing(link, self._service.silence) as conversation:
            offer = await conversation.expect(Offer)
            if (driver := self._drivers.get(offer.home)) is None:
                raise BrokenLinkError(f"it offers the address of {offer.home!a}, which is no node")
            arrival = Arrival(self._clients, driver, self._service.port, conversation)
            try:
                await arrival.run(offer, self._nursery)
            except DriverError as error:
                log.warning("cannot take the circuits on %s: %s", driver.address, error)

    def _on_captured(self, name: str, clients: list[ClientCircuit]) -> None:
        """If the address comes back before the partner has told of them, they are to be reset."""
        self._journal.apply(Entry(closed=[_circuit_of(each) for each in clients]), monotonic())
        if name in self._held:
            self._reset_orphans(name)

    def _on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if client.server in self._service.addresses.values():
            self._sender.note(_circuit_of(client), is_open)

    def _on_entry(self, entry: Entry) -> None:
        self._journal.apply(entry, monotonic())
        if entry.opened:
            for name in self._held:
                self._reset_orphans(name)

    def _reset_orphans(self, name: str) -> None:
        driver = self._drivers[name]
        if not (orphans := self._journal.take(IPv4Address(driver.address))):
            return
        alive = {each.peer for each in self._clients.circuits if each.server == driver.address}
        clients = [(it.client, it.port) for it in orphans if (str(it.client), it.port) not in alive]
        try:
            if clients:
                driver.reset(clients)
        except DriverError as error:
            log.error("cannot reset the circuits on %s: %s", driver.address, error)
            self._journal.apply(Entry(closed=orphans), monotonic())


def _circuit_of(client: ClientCircuit) -> Circuit:
    host, port = client.peer
    return Circuit(IPv4Address(client.server), IPv4Address(host), port)
