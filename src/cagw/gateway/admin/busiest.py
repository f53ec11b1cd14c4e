"""Finds the busiest clients, PVs and unanswered searches, for `rmtctl top`."""

import heapq
from collections import defaultdict
from collections.abc import Generator
from dataclasses import dataclass
from itertools import islice
from time import monotonic, process_time
from typing import TypeVar

import trio

from cagw.gateway.admin.reports import Reports
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.unserved import Unserved
from cagw.gateway.loop.meters import Sample
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.pv import CONNECTED, UNCONNECTED, Pv
from cagw.gateway.upstream.pv_table import PvTable
from cagw.gateway.upstream.subscription import Feed, Subscription
from cagw.rmt.ipc.activity import PROBE_HOST, Activity, BusyClient, BusyPv, Unanswered
from cagw.system.logs import as_word

K = TypeVar("K")

# About what each costs in CPU, where an update costs 1.
_REQUEST_COST, _BYTE_COST = 50, 0.001
# Some of the names that were unanswered have been found since.
_CANDIDATES_PER_ROW = 10
_RANKED_PER_STEP = 2000


@dataclass(slots=True)
class _Load:
    events: int = 0
    updates: int = 0
    requests: int = 0
    bytes_out: int = 0
    bytes_in: int = 0

    @property
    def cost(self) -> float:
        moved = (self.bytes_out + self.bytes_in) * _BYTE_COST
        return self.events + self.updates + self.requests * _REQUEST_COST + moved


class Survey:
    """One look at the gateway's activity. The relay counts for it only while `run` sleeps."""

    def __init__(
        self,
        pump: Pump,
        clients: Clients,
        iocs: Iocs,
        table: PvTable,
        unserved: Unserved,
        reports: Reports,
        rows: int,
    ) -> None:
        self._meters = meters = pump.meters
        self._sample = Sample[Feed, Channel]()
        self._pump = pump
        self._clients = clients
        self._iocs = iocs
        self._table = table
        self._unserved = unserved
        self._reports = reports
        self._rows = rows
        self._started, self._seconds = monotonic(), 0.0
        self._counts = process_time(), meters.posts, meters.searches
        self._positions = {it: (it.written, it.received) for it in clients.circuits}
        self._searches = self._count_searches()
        self._by_client = defaultdict[ClientCircuit, _Load](_Load)
        self._by_pv = defaultdict[Pv, _Load](_Load)

    async def run(self, seconds: float) -> Activity:
        self._meters.samples.append(self._sample)
        try:
            await trio.sleep(seconds)
        finally:
            self._meters.samples.remove(self._sample)
        activity = self._end()
        await self._pump.complete(self._fill(activity))
        return activity

    def _end(self) -> Activity:
        """Without its three lists, which take longer."""
        clients, (cpu, posts, searches) = self._clients, self._counts
        meters, self._seconds = self._meters, monotonic() - self._started
        for client in clients.circuits:
            load, (written, received) = self._by_client[client], self._positions.get(client, (0, 0))
            load.bytes_out, load.bytes_in = client.written - written, client.received - received
        before = self._searches
        self._searches = {
            name: max(count - before.get(name, 0), 0)
            for name, count in self._count_searches().items()
        }
        return Activity(
            seconds=round(self._seconds, 3),
            cpu=self._rate(process_time() - cpu),
            circuits=clients.count(),
            iocs=self._iocs.count_connected(),
            connected_pvs=self._table.count(*CONNECTED),
            unconnected_pvs=self._table.count(*UNCONNECTED),
            updates=self._rate(meters.posts - posts),
            searches=self._rate(meters.searches - searches),
            clients=[],
            pvs=[],
            unanswered=[],
        )

    def _fill(self, activity: Activity) -> Chore:
        yield from self._add_up()
        for own in [it for it in self._by_client if it.trusted or it.peer.host == PROBE_HOST]:
            del self._by_client[own]
        busiest = yield from _dearest(self._by_client, self._rows)
        activity.clients.extend(self._client_row(*each) for each in busiest)
        wanted = yield from _dearest(self._by_pv, self._rows)
        activity.pvs.extend(self._pv_row(*each) for each in wanted)
        yield from self._list_unanswered(activity.unanswered)

    def _count_searches(self) -> dict[bytes, int]:
        tallies = self._unserved.tallies if self._rows else {}
        return {name: tally.searches for name, tally in tallies.items()}

    def _add_up(self) -> Chore:
        for feed, events in self._sample.events.items():
            if isinstance(feed, Subscription):
                load = self._by_pv[feed.pv]
                load.events += events
                load.updates += events * len(feed.taps)
                load.bytes_out += self._sample.bytes[feed] * len(feed.taps)
                for tap in feed.taps:
                    assert isinstance(tap.client, ClientCircuit)
                    self._by_client[tap.client].updates += events
            yield
        for channel, requests in self._sample.requests.items():
            self._by_pv[channel.pv].requests += requests
            self._by_client[channel.client].requests += requests
            yield

    def _client_row(self, client: ClientCircuit, load: _Load) -> BusyClient:
        rates = map(self._rate, (load.updates, load.requests, load.bytes_out, load.bytes_in))
        who = as_word(client.user), as_word(client.host)
        return BusyClient(str(client.peer), *who, len(client.channels), *rates)

    def _pv_row(self, pv: Pv, load: _Load) -> BusyPv:
        rates = map(self._rate, (load.events, load.updates, load.requests, load.bytes_out))
        ioc = str(pv.circuit.address) if pv.circuit and not pv.is_own else ""
        return BusyPv(as_word(pv.name), ioc, len(pv.channels), *rates)

    def _list_unanswered(self, rows: list[Unanswered]) -> Chore:
        tallies, recent = self._unserved.tallies, self._searches
        for name, tally in heapq.nlargest(
            _CANDIDATES_PER_ROW * self._rows,
            tallies.items(),
            key=lambda item: (recent.get(item[0], 0), item[1].searches),
        ):
            if len(rows) < self._rows and (cause := self._reports.why_unanswered(name, tally)):
                rate = self._rate(recent.get(name, 0))
                rows.append(Unanswered(as_word(name), cause, rate, tally.searches, tally.askers))
            yield

    def _rate(self, count: float) -> float:
        return round(count / self._seconds, 2)


def _dearest(loads: dict[K, _Load], rows: int) -> Generator[None, None, list[tuple[K, _Load]]]:
    best: list[tuple[K, _Load]] = []
    rest = iter(loads.items())
    while more := list(islice(rest, _RANKED_PER_STEP)):
        best = heapq.nlargest(rows, best + more, key=lambda item: item[1].cost)
        yield
    return best
