"""Puts the parts of a gateway together and runs them."""

import logging
import secrets
import zlib
from time import monotonic
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.ca.beacons import BeaconHistory
from cagw.errors import UserError
from cagw.gateway.answers import Alone, Answers, Role
from cagw.gateway.beacon_sender import BeaconSender
from cagw.gateway.clients import Clients
from cagw.gateway.datagrams import Broadcaster
from cagw.gateway.ioc import Iocs
from cagw.gateway.listeners import ANY, Listener, open_listeners
from cagw.gateway.pump import Pump
from cagw.gateway.pv_table import PvTable
from cagw.gateway.repeater import Repeater
from cagw.gateway.resolver import AddressList
from cagw.gateway.search_queue import SearchQueue
from cagw.gateway.searcher import Searcher
from cagw.gateway.settings import Pairing, Settings
from cagw.gateway.status import StatusServer
from cagw.interfaces import broadcast_addresses, interfaces
from cagw.rmt.lease import Lease

log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.1
# A rack of IOCs that boots together restarts the searches this often, not once for each.
_RESTART_SEARCHES_EVERY = 1.0


async def serve(
    settings: Settings, task_status: "trio.TaskStatus[Worker]" = trio.TASK_STATUS_IGNORED
) -> None:
    if not (settings.search or settings.auto_search or settings.name_servers):
        raise UserError(
            "there is nowhere to search for PVs, because EPICS_CA_AUTO_ADDR_LIST is NO; "
            "give -cip, EPICS_CA_ADDR_LIST or EPICS_CA_NAME_SERVERS"
        )
    ignored = AddressList("-signore", settings.ignore)
    await ignored.require_all()
    pump = Pump()
    try:
        worker = Worker(settings, pump, await open_listeners(settings), ignored)
        task_status.started(worker)
        await worker.run()
    finally:
        pump.close()


class Worker:
    def __init__(
        self, settings: Settings, pump: Pump, listeners: list[Listener], ignored: AddressList
    ) -> None:
        self._settings = settings
        self._pump = pump
        self._listeners = listeners
        self._own_hosts = {interface.address for interface in interfaces()}
        self._restart_searches_at: float | None = None
        self._searches_restarted = 0.0
        self._beacon_history = BeaconHistory(settings.ioc_beacon_period, monotonic())
        self._beacons = BeaconSender(settings.beacon_period, settings.timeouts.reconnect_inhibit)
        self._queue = SearchQueue(settings.max_search_period)
        self._iocs = Iocs(pump, settings)
        table = PvTable(self._iocs, self._queue, settings.timeouts, self._beacons.announce)
        self._status = StatusServer(table, settings.prefix)

        self._lease = Lease()
        role: Role = self._lease if settings.pairing else Alone()
        tag = _search_tag(settings.pairing)
        answers = Answers(table, settings, role, ignored, tag)
        self.clients = Clients(table, answers, ignored, settings.max_array_bytes)

        targets = AddressList("-cip", settings.search, self._automatic_searches, self._on_news)
        name_servers = AddressList(
            "EPICS_CA_NAME_SERVERS", settings.name_servers, tuple, self._on_news
        )
        self._lists = [ignored, targets, name_servers]
        broadcaster = Broadcaster(
            "searches", ANY, settings.multicast_ttl, lambda: targets.addresses
        )
        self._searcher = Searcher(self._queue, table, broadcaster, name_servers, tag, self._is_ours)
        self._repeater = Repeater(pump, settings.repeater_port, targets.hosts, self._on_beacon)
        for listener in listeners:
            self.clients.accept_from(listener)
            answers.hear(listener)
            self._add_beacons(listener)
        searched = [*settings.search, *self._automatic_searches(), *settings.name_servers]
        log.info(
            "listening on %s; searching %s; status PVs are %s:*",
            " ".join(str(listener.address) for listener in listeners),
            " ".join(map(str, searched)),
            settings.prefix,
        )

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._pump.run)
            nursery.start_soon(self._searcher.run)
            nursery.start_soon(self._beacons.run)
            nursery.start_soon(self._repeater.run)
            for addresses in self._lists:
                nursery.start_soon(addresses.run)
            nursery.start_soon(self._sweep)
            if self._settings.pairing:
                nursery.start_soon(self._follow_supervisor, self._settings.pairing)

    async def _sweep(self) -> NoReturn:
        while True:
            now = monotonic()
            self.clients.table.sweep(now)
            self.clients.sweep(now)
            self._iocs.sweep(now)
            self._status.post_changes()
            if self._restart_searches_at is not None and now >= self._restart_searches_at:
                self._restart_searches_at, self._searches_restarted = None, now
                self._queue.start_over(now)
            self._pump.finish_pass()
            await trio.sleep(_SWEEP_SECONDS)

    async def _follow_supervisor(self, pairing: Pairing) -> None:
        # Imported here so that a gateway on its own does not wait for pydantic to load.
        from cagw.rmt.follower import Follower
        from cagw.rmt.messages import Condition, Hello

        was_active = False

        def comply() -> Condition:
            nonlocal was_active
            if self._lease.active != was_active:
                was_active = not was_active
                log.info("answering searches" if was_active else "no longer answering searches")
                if was_active:
                    self._beacons.announce(urgent=True)
            return Condition(running=was_active)

        hello = Hello(node=pairing.node, driver="worker")
        await Follower(pairing.run_dir, hello, self._lease, comply).run()

    def _add_beacons(self, listener: Listener) -> None:
        settings, interface = self._settings, listener.interface

        def automatic() -> list[Address]:
            if not settings.auto_beacons:
                return []
            hosts = broadcast_addresses() if interface is None else [interface.everyone]
            return [Address(host, settings.beacon_port) for host in hosts if host]

        targets = AddressList("beacon addresses", settings.beacons, automatic)
        self._lists.append(targets)
        broadcaster = Broadcaster(
            "beacons", listener.address.host, settings.multicast_ttl, lambda: targets.addresses
        )
        self._pump.watch_datagrams(broadcaster.sock, lambda datagram, sender: None)
        self._beacons.add(listener.address, broadcaster)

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

    def _on_news(self) -> None:
        """There may be a server that earlier searches did not reach."""
        self._restart_searches_at = self._searches_restarted + _RESTART_SEARCHES_EVERY


def _search_tag(pairing: Pairing | None) -> int:
    if pairing is None:
        return secrets.randbits(32) | 1
    return zlib.crc32(repr(sorted([pairing.own, pairing.partner])).encode()) | 1
