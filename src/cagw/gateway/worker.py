"""Puts the parts of a gateway together and runs them."""

import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.ca.beacons import BeaconHistory
from cagw.errors import UserError
from cagw.gateway.admin.busiest import Survey
from cagw.gateway.admin.memory_guard import MemoryGuard
from cagw.gateway.admin.operations import Action, Operations
from cagw.gateway.admin.policy_files import load_policy
from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.admin.reports import Reports
from cagw.gateway.admin.status_pvs import status_pvs
from cagw.gateway.admin.status_server import StatusPv, StatusServer, by_name
from cagw.gateway.downstream.answers import Role
from cagw.gateway.downstream.beacon_sender import BeaconSender
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.downstream.unserved import Unserved
from cagw.gateway.loop.deadlines import next_beat
from cagw.gateway.loop.meters import Rates
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.net.datagrams import Broadcaster
from cagw.gateway.net.listeners import ANY, Listener, open_listeners
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.relay import RELAY
from cagw.gateway.setup.options import Supervision
from cagw.gateway.setup.settings import Settings
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.pv_table import PvTable
from cagw.gateway.upstream.repeater import Repeater
from cagw.gateway.upstream.search_queue import SearchQueue
from cagw.gateway.upstream.searcher import Searcher
from cagw.policy.engine import Policy
from cagw.rmt.ipc.lease import Lease
from cagw.system import systemd
from cagw.system.host_names import is_numeric
from cagw.system.interfaces import broadcast_addresses, interfaces

if TYPE_CHECKING:
    from cagw.gateway.pair.membership import Membership

log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.25
# A rack of IOCs that boots together restarts the searches this often, not once for each.
_RESTART_SEARCHES_EVERY = 1.0


async def serve(settings: Settings, owner: "Callable[[Worker], Awaitable[None]]") -> Action | None:
    """Runs until `owner` returns, or until a quit flag is set, which is then the result."""
    async with assembled(settings) as worker:
        return await worker.run(owner)


@asynccontextmanager
async def assembled(settings: Settings) -> "AsyncIterator[Worker]":
    """A worker that has yet to run.

    `cagw check` comes this far too. So whatever can refuse a start belongs here or in a
    constructor, and whatever sends or writes belongs under `Worker.run`.
    """
    for warning in settings.warnings:
        log.warning("%s", warning)
    if not (settings.search or settings.auto_search or settings.name_servers):
        source = settings.sources["cip"]
        cause = "EPICS_CA_AUTO_ADDR_LIST is NO and " * source.startswith("EPICS_")
        raise UserError(
            f"there is nowhere to search for PVs, because {cause}{source} holds no address; "
            "give -cip, EPICS_CA_ADDR_LIST or EPICS_CA_NAME_SERVERS"
        )
    policy = await load_policy(settings.policy)
    ignored = AddressList(settings.sources["signore"], settings.ignore)
    for warning in await ignored.look_up():
        log.warning("%s", warning)
    with closing(Pump(settings.limits)) as pump:
        worker = Worker(settings, pump, await open_listeners(settings), policy, ignored)
        with closing(worker.put_log):
            yield worker


class Worker:
    """Makes each part once, and runs their tasks in one nursery, so they all end together."""

    def __init__(
        self,
        settings: Settings,
        pump: Pump,
        listeners: list[Listener],
        policy: Policy,
        ignored: AddressList,
    ) -> None:
        self._settings = settings
        self._pump = pump
        self._listeners = listeners
        self._own_hosts = {interface.address for interface in interfaces()}
        self._restart_searches_at: float | None = None
        self._searches_restarted = 0.0
        self._beacon_history = BeaconHistory(settings.ioc_beacon_period, monotonic())
        self._beacons = BeaconSender(settings.beacon_period, settings.timeouts.reconnect_inhibit)
        self._queue = SearchQueue(settings.max_search_period, settings.limits.max_search_rate)
        self._iocs = iocs = Iocs(pump, settings)
        self._table = table = PvTable(
            pump, iocs, self._queue, settings.timeouts, self._beacons.announce
        )

        # Without `rmtd` a worker always answers, and knows of a partner only by signals.
        self._lease = Lease() if settings.supervision else Lease(serve=True, until=math.inf)
        self._role = role = self._choose_role()
        self.guard = guard = Guard(pump, policy, settings.policy.read_only)
        self.put_log = put_log = PutLog(
            settings.files.putlog, settings.log_server, settings.limits.max_log_lines
        )
        unserved = Unserved()
        self.clients = clients = Clients(
            pump, settings, table, guard, role, put_log, unserved, ignored
        )
        pump.after_input = MemoryGuard(pump, clients.circuits, clients.departed).check
        for listener in listeners:
            clients.serve(listener)

        self._announce = partial(self._beacons.announce, True)
        self._keeper = keeper = PolicyKeeper(pump, settings.policy, guard, clients, self._announce)
        reports = Reports(table, guard, keeper, unserved, pump.meters)
        self.operations = Operations(settings.files, reports, keeper, put_log)
        self._rates = Rates(pump.meters)
        self._own_names: dict[bytes, StatusPv] = {}
        self._add_pvs(
            status_pvs(
                clients,
                iocs,
                table,
                put_log,
                pump,
                self._rates,
                self.operations,
                keeper,
            )
        )
        self._status = StatusServer(pump, iocs, table, self._own_names)
        new_survey = partial(Survey, pump, clients, iocs, table, unserved, reports)
        supervision = settings.supervision
        self._membership = self._join_pair(supervision, new_survey) if supervision else None
        self._serve_metrics = settings.metrics and self._open_metrics(settings.metrics)

        targets = AddressList(
            settings.sources["cip"], settings.search, self._automatic_searches, self._on_news
        )
        name_servers = AddressList(
            "EPICS_CA_NAME_SERVERS", settings.name_servers, tuple, self._on_news
        )
        self._lists = [ignored, targets, name_servers]
        self._searched = targets, name_servers
        self._iocs.on_name_server, self._iocs.on_loss = self._on_news, self._on_ioc_lost
        broadcaster = Broadcaster(
            "searches", ANY, settings.multicast_ttl, lambda: targets.addresses
        )
        self._searcher = Searcher(
            pump, iocs, self._queue, table, broadcaster, name_servers, role.tag, self._is_ours
        )
        # As caRepeater does, it joins the multicast groups of both lists.
        hosts = targets.hosts | {it.host for it in settings.beacons if is_numeric(it.host)}
        self._repeater = Repeater(
            pump, settings.repeater_port, settings.files.scripts, hosts, self._on_beacon
        )
        for listener in listeners:
            if listener.udp:
                self._add_beacons(listener)

    async def run(self, owner: "Callable[[Worker], Awaitable[None]]") -> Action | None:
        async def run_owner() -> None:
            await owner(self)
            nursery.cancel_scope.cancel()

        settings, ending = self._settings, None
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_owner)
            nursery.start_soon(self._pump.run)
            nursery.start_soon(self._searcher.run)
            nursery.start_soon(self.clients.run)
            nursery.start_soon(self._beacons.run)
            nursery.start_soon(self._repeater.run)
            nursery.start_soon(self._keeper.run)
            for addresses in self._lists:
                nursery.start_soon(addresses.run)
            nursery.start_soon(self._keep_sweeping)
            if self._membership:
                nursery.start_soon(self._membership.run)
            if self._serve_metrics:
                nursery.start_soon(self._serve_metrics)
            await trio.lowlevel.checkpoint()
            searched = [*settings.search, *self._automatic_searches(), *settings.name_servers]
            log.info(
                "listening on %s; searching %s; status PVs are %s:*; the relay is %s",
                " ".join(str(listener.address) for listener in self._listeners),
                " ".join(map(str, searched)),
                settings.prefix,
                RELAY,
            )
            ending = await self.operations.run()
            await self.leave()
            nursery.cancel_scope.cancel()
        return ending

    async def look_up_hosts(self) -> None:
        """Warn now of the names of which `run` would warn in its first seconds."""

        async def look_up(addresses: AddressList) -> None:
            for warning in await addresses.look_up():
                log.warning("%s", warning)

        async with trio.open_nursery() as nursery:
            for addresses in self._lists:
                nursery.start_soon(look_up, addresses)

    def on_partner_signal(self, is_alive: bool) -> None:
        """Under `rmtd` the lease says this, and the signals count for nothing."""
        if not self._settings.supervision:
            self._lease.name_partner = is_alive

    async def leave(self) -> None:
        """Returns when the partner has whatever circuits it can take."""
        systemd.notify("STOPPING=1")
        if self._membership:
            await self._membership.leave()

    async def _keep_sweeping(self) -> NoReturn:
        while True:
            await self._pump.complete(self._sweep(monotonic()))
            await next_beat(_SWEEP_SECONDS)

    def _sweep(self, now: float) -> Chore:
        self._keeper.inputs.retry()
        self._rates.update(now)
        self._pump.large_buffers.sweep(now)
        self._status.post_changes()
        yield from self._iocs.sweep(now)
        yield from self.clients.sweep(now)
        yield from self._table.sweep(now)
        if self._restart_searches_at is not None and now >= self._restart_searches_at:
            self._restart_searches_at, self._searches_restarted = None, now
            yield from self._queue.start_over(now)
            yield from self._table.missed.search_again()

    def has_chores(self) -> bool:
        return bool(self._pump.chores)

    def _choose_role(self) -> Role:
        if (pairing := self._settings.pairing) is None:
            return Role()
        from cagw.gateway.pair.balance import PairRole

        return PairRole(self._settings, pairing, self._lease, self._iocs)

    def _join_pair(
        self, supervision: Supervision, new_survey: Callable[[int], Survey]
    ) -> "Membership":
        # Imported here so that a gateway on its own does not wait for pydantic to load.
        from cagw.gateway.pair.inquiries import serve_inquiries
        from cagw.gateway.pair.membership import Membership

        pump, clients, lease, run_dir = self._pump, self.clients, self._lease, supervision.run_dir
        circuits = None
        if service := supervision.service:
            from cagw.gateway.pair.circuits.resumption import Resumer
            from cagw.gateway.pair.service_circuits import ServiceCircuits

            resumer = Resumer(pump, clients, self.guard, self._table, self._role)
            circuits = ServiceCircuits(service, run_dir, lease, pump, clients, resumer, self._iocs)
        membership = Membership(
            supervision,
            lease,
            self._keeper,
            self._announce,
            self._add_pvs,
            circuits,
            clients.count,
            partial(serve_inquiries, supervision.node, run_dir, pump.meters, new_survey),
        )
        self._role.partner_differs = membership.partner_differs
        return membership

    def _open_metrics(self, address: Address) -> Callable[[], Awaitable[None]]:
        # Imported here because most of a web server comes with it.
        from cagw.gateway.admin import metrics, metrics_server

        member = self._membership
        status = (lambda: member.follower.status) if member else None
        figures = metrics.Metrics(
            self.clients,
            self._iocs,
            self._table,
            self.put_log,
            self._pump,
            self._keeper,
            status,
        )
        # A node must start even if its private cable is out.
        pair = self._settings.supervision
        sock = metrics_server.listen(
            address,
            bool(pair and pair.addresses["private"] == address.host),
            self._settings.sources["metrics_port"],
        )
        return partial(metrics_server.serve, sock, figures.as_text)

    def _add_pvs(self, pvs: dict[str, StatusPv]) -> None:
        self._own_names.update(names := by_name(self._settings.prefix, pvs))
        self._table.stop_searching(names)
        self._role.on_own_names(lambda prefix: by_name(prefix, pvs))

    def _add_beacons(self, listener: Listener) -> None:
        settings, interface = self._settings, listener.interface

        def automatic() -> list[Address]:
            if not settings.auto_beacons:
                return []
            hosts = broadcast_addresses() if interface is None else [interface.everyone]
            return [Address(host, settings.beacon_port) for host in hosts if host]

        targets = AddressList(settings.sources["beacon_addresses"], settings.beacons, automatic)
        self._lists.append(targets)
        broadcaster = Broadcaster(
            "beacons", listener.address.host, settings.multicast_ttl, lambda: targets.addresses
        )
        self._pump.watch_datagrams(broadcaster.sock, lambda datagram, sender: None)
        server = listener.address
        if service := settings.supervision and settings.supervision.service:
            server = Address(service.addresses[service.own], server.port)
        self._beacons.add(server, broadcaster)

    def _automatic_searches(self) -> list[Address]:
        hosts = broadcast_addresses() if self._settings.auto_search else []
        return [Address(host, self._settings.ioc_port) for host in hosts]

    def _is_ours(self, server: Address) -> bool:
        """True for this gateway and its partner, which must never be taken for an IOC."""
        pairing = self._settings.pairing
        if pairing and server == pairing.partner:
            return True
        return any(
            server == own or (own == (ANY, server.port) and server.host in self._own_hosts)
            for own in (listener.address for listener in self._listeners)
        )

    def _on_beacon(self, server: Address, number: int) -> None:
        if self._beacon_history.is_anomaly(server, number, monotonic()) and not self._is_ours(
            server
        ):
            self._iocs.probe(server)
            self._on_news()

    def _on_ioc_lost(self) -> None:
        """It may come back at another address under the same name."""
        for addresses in self._searched:
            addresses.refresh_soon()

    def _on_news(self) -> None:
        """There may be a server that earlier searches did not reach."""
        self._restart_searches_at = self._searches_restarted + _RESTART_SEARCHES_EVERY
