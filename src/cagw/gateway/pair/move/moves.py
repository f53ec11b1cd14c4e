"""Runs the moves that `rmtd` orders, and those that the partner offers."""

import logging
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import trio

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.pair.circuits.resumption import Resumer
from cagw.gateway.pair.circuits.stale_writes import StaleWrites, drop
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.links.partner_link import BrokenLinkError, Link
from cagw.gateway.pair.links.polling import until
from cagw.gateway.pair.move.arrival import Arrival
from cagw.gateway.pair.move.departure import Departure
from cagw.gateway.pair.move.move_link import Offer, conversing
from cagw.gateway.pair.move.unfinished_requests import UnfinishedRequests
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.gateway.setup.options import Service
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.rmt.core.move import Move, Progress, Stage
from cagw.system.socket_queues import delivery

log = logging.getLogger(__name__)

# Each past move lasts for as long as a put-callback that it left behind is open.
MAX_PAST_MOVES = 100
# How long a worker that is stopping waits for those.
LINGER_SECONDS = 30.0
_POLL_SECONDS = 0.05


class Moves:
    """The moves that are under way.

    A departure is in `_ordered` while `rmtd` still orders it. It is in `_running` until the
    requests that it left open have been answered, which for a motor can be much later.
    """

    def __init__(
        self,
        service: Service,
        clients: Clients,
        resumer: Resumer,
        writers: WriteCircuits,
        drivers: Mapping[str, DriverLink],
        ioc_drivers: Mapping[str, DriverLink],
        stale: StaleWrites,
        losses: Counter[str],
        on_captured: Callable[[str, list[ClientCircuit]], None],
        on_adopted: Callable[[ClientCircuit], None],
        clear_way: Callable[[], None],
    ) -> None:
        self.progress: dict[int, Progress] = {}
        self.on_progress: Callable[[], None] = lambda: None
        self._service = service
        self._clients = clients
        self._resumer = resumer
        self._writers = writers
        self._drivers = drivers
        self._ioc_drivers = ioc_drivers
        self._stale = stale
        self._losses = losses
        self._on_captured = on_captured
        self._on_adopted = on_adopted
        self._clear_way = clear_way
        self._nursery: trio.Nursery | None = None
        self._ordered: dict[int, Departure] = {}
        self._running: dict[Departure, None] = {}
        # Since when a node that is cut off has been waiting for each.
        self._awaited: dict[IocCircuit, float] = {}

    async def run(self) -> None:
        async with trio.open_nursery() as self._nursery:
            await trio.sleep_forever()

    async def linger(self) -> None:
        if not await until(lambda: not self._running, LINGER_SECONDS, _POLL_SECONDS):
            log.warning("stopping with put-callbacks open or data unsent, which are lost")

    def follow(self, ordered: tuple[Move, ...]) -> None:
        moves = {move.number: move for move in ordered}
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

    def tick(self, now: float) -> None:
        """A node that is cut off gives up an IOC as soon as it would a silent partner.

        The writes that moved circuits send meanwhile wait for that. It comes only when every
        circuit has gone, because one that is still here would lose its channels.
        """
        circuits = _awaited_by(_unfinished_of(each for each in self._running if each.is_cut_off))
        self._awaited = {circuit: self._awaited.get(circuit, now) for circuit in circuits}
        lost = {
            circuit.address
            for circuit, since in self._awaited.items()
            if delivery(circuit.sock).is_unanswered(now - since, self._service.silence)
        }
        for ioc in () if self._stale.leaving else lost:
            unfinished_requests = _unfinished_of(self._running)
            circuits = _awaited_by(unfinished_requests)
            for unfinished in unfinished_requests:
                unfinished.strand(ioc)
            for circuit in circuits:
                if circuit.address == ioc:
                    drop(circuit, "this node is cut off from it")

    def _depart(self, move: Move, nursery: trio.Nursery) -> None:
        def report(progress: Progress) -> None:
            if self._ordered.get(move.number) is reporter():
                self.progress[move.number] = progress
                self.on_progress()

        async def run() -> None:
            try:
                await departure.run()
            finally:
                del self._running[departure]

        driver, on_captured = self._drivers[move.home], partial(self._on_captured, move.home)
        departure = Departure(
            move,
            self._service,
            self._clients,
            self._writers,
            driver,
            self._ioc_drivers.get(move.home),
            self._stale,
            self._losses,
            report,
            on_captured,
            self._on_adopted,
        )
        reporter = weakref.ref(departure)  # so as to make no cycle
        self._ordered[move.number], self._running[departure] = departure, None
        if len(self._running) > MAX_PAST_MOVES:
            next(iter(self._running)).give_up()
        nursery.start_soon(run)

    async def on_call(self, link: Link, host: str) -> None:
        assert self._nursery is not None
        async with conversing(link, self._service.silence) as conversation:
            offer = await conversation.expect(Offer)
            if (driver := self._drivers.get(offer.home)) is None:
                text = f"it offers the address of {offer.home!a}, which is not a node here"
                raise BrokenLinkError(f"{text}; compare [nodes] on both hosts")
            arrival = Arrival(
                self._resumer,
                self._writers,
                driver,
                self._ioc_drivers.get(offer.home),
                self._service.port,
                conversation,
                self._clear_way,
            )
            try:
                await arrival.run(offer, self._nursery)
            except DriverError as error:
                log.warning("cannot take the circuits on %s: %s", driver.address, error)


def _unfinished_of(departures: Iterable[Departure]) -> list[UnfinishedRequests]:
    return [each for departure in departures for each in departure.unfinished_requests()]


def _awaited_by(unfinished_requests: Iterable[UnfinishedRequests]) -> set[IocCircuit]:
    return {circuit for each in unfinished_requests for circuit in each.awaited_circuits()}
