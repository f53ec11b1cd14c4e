"""`rmt-driver`, from its configuration to a clean stop."""

import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

import trio

from cagw import config
from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.config.schema import Table
from cagw.driver.catalogue import firewall_of, make_driver
from cagw.driver.group import DriverGroup
from cagw.driver.slot import Slot
from cagw.rmt.ipc import local, run_dir
from cagw.rmt.ipc.follower import Follower
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.messages import Condition, Hello
from cagw.system.heap import keep_trimming
from cagw.system.resources import raise_descriptor_limit

if TYPE_CHECKING:
    from cagw.driver.builtin.addresses import AddressKeeper

_FIREWALL = "firewall"


async def drive(host: Host, stopped: Callable[[], Awaitable[None]]) -> None:
    with run_dir.claim(host.run_dir, "rmt-driver"), ExitStack() as stack:
        async with trio.open_nursery() as nursery:
            drivers = _Drivers(host, nursery)
            if host.service_addresses:
                drivers.keep_addresses(
                    stack.enter_context(local.listen(host.run_dir, local.DRIVER_SOCKET))
                )
            await drivers.configure(host, presumed_well=False)
            nursery.start_soon(keep_trimming)
            nursery.start_soon(drivers.follower.run)
            await stopped()
            await drivers.follower.await_drain()
            await drivers.shut_down()
            nursery.cancel_scope.cancel()


class _Drivers:
    """All the drivers of this process, which follow the lease.

    Each driver has one slot, one checking task and one group. The site's commands share a group, to
    keep them in order, and any other driver has its own. One reload or shutdown changes them at a
    time. The firewall is the last to be shut down, so the node stays fenced until the rest have
    stopped.
    """

    def __init__(self, host: Host, nursery: trio.Nursery) -> None:
        self._lease = Lease()
        self.follower = Follower(
            host.run_dir, Hello(node=host.name, driver="rmt-driver"), self._lease, self
        )
        self._host = host
        self._nursery = nursery
        self._digests = host.digests("driver")
        self._leaving = False
        self._changing = trio.Lock()
        self._tables: dict[str, Table] = {}
        self._slots: dict[str, Slot] = {}
        self._groups: dict[str, DriverGroup] = {}
        self._checks: dict[Slot, trio.CancelScope] = {}
        self._keeper: AddressKeeper | None = None
        firewall = firewall_of(host)
        self._fence = {_FIREWALL: Slot(_FIREWALL, firewall, False)} if firewall else {}

    def keep_addresses(self, listener: socket.socket) -> None:
        # Imported here so that a pair without service addresses does not load them.
        from cagw.driver.builtin.addresses import AddressKeeper
        from cagw.driver.tcp.circuits import CircuitService
        from cagw.driver.tcp.mirror import Mirror
        from cagw.driver.tcp.mirror_rules import MirrorRules
        from cagw.driver.tcp.rivals import watch_for_rivals

        raise_descriptor_limit()
        host = self._host
        lease = host.config.pair.silence_ms / 1000
        self._keeper = keeper = AddressKeeper(
            host.own.public, host.service_addresses, host.ioc_service_addresses, lease
        )
        keeper.on_change, self.follower.addresses = self.follower.report, lambda: keeper.held
        mirror, port = Mirror(), host.gateway_port(Environment(os.environ))
        service = CircuitService(keeper, mirror, host.run_dir, port)
        if host.config.pair.protect_circuits:
            rules = MirrorRules(host, port, keeper, lambda: self._lease.partner_ioc_address)
            self._nursery.start_soon(rules.run, mirror)
        if host.config.gateway:
            self._nursery.start_soon(service.check_host, host.own.public)
        self._nursery.start_soon(keeper.run)
        self._nursery.start_soon(service.serve, listener)
        for address in (*host.service_addresses.values(), *host.ioc_service_addresses.values()):
            self._nursery.start_soon(
                watch_for_rivals, keeper, address, lambda: self._lease.partner_reachable
            )

    def comply(self) -> tuple[Condition, dict[str, Condition]]:
        serve = self._lease.active and not self._leaving
        groups = self._groups.values()
        if not self._leaving:
            for group in groups:
                group.want(serve, self._lease.partner_fit)
        own = Condition(running=serve)
        if self._leaving:
            own = Condition(down=self._host.needs_driver, faults=("it is stopping",))
        parts = {slot.name: slot.condition() for group in groups for slot in group.slots}
        if self._keeper:
            self._keeper.want(() if self._leaving else self._lease.held, self._lease.epoch)
            parts["addresses"] = self._keeper.condition()
        return own, parts

    def digests(self) -> dict[str, str]:
        return self._digests

    async def reload(self) -> None:
        host = await trio.to_thread.run_sync(config.load, self._host.path, self._host.name)
        # A new driver that had yet to be checked would cost a master its role.
        await self.configure(self._host.reloaded_from(host), presumed_well=True)

    async def configure(self, host: Host, presumed_well: bool) -> None:
        """A driver whose table is unchanged is left as it is."""
        async with self._changing:
            if self._leaving:
                return
            tables = host.config.hosted_drivers
            # A site's driver may be slow to load, and meanwhile the addresses must be renewed.
            slots = {
                name: self._slots[name]
                if self._tables.get(name) == table
                else Slot(
                    name,
                    await trio.to_thread.run_sync(make_driver, host, name, table),
                    presumed_well,
                )
                for name, table in tables.items()
            }
            self._host, self._tables = host, tables
            await self._replace_slots(self._fence | slots)
            self._digests = self._digests | host.digests(*config.HOSTED_TABLES)

    async def shut_down(self) -> None:
        """It goes on reporting, so that the partner starts only when all here has stopped."""
        self._leaving = True
        self.follower.report()
        if self._keeper:
            await self._keeper.apply()
        async with self._changing:
            await self._replace_slots(self._fence)
            await self._replace_slots({})

    async def _replace_slots(self, slots: dict[str, Slot]) -> None:
        self._slots = slots
        for slot in [each for each in self._checks if each not in slots.values()]:
            self._checks.pop(slot).cancel()
        members: dict[str, list[Slot]] = {name: [] for name in self._groups}
        for name, slot in slots.items():
            members.setdefault("commands" if name.startswith("commands.") else name, []).append(
                slot
            )
            if slot not in self._checks:
                slot.on_change = self.follower.report
                self._checks[slot] = scope = trio.CancelScope()
                self._nursery.start_soon(_check, slot, scope)
        async with trio.open_nursery() as changes:
            for name, group_slots in members.items():
                if name not in self._groups:
                    self._groups[name] = DriverGroup(group_slots)
                    self._nursery.start_soon(self._groups[name].run)
                elif group_slots != self._groups[name].slots:
                    changes.start_soon(self._groups[name].replace, group_slots)


async def _check(slot: Slot, scope: trio.CancelScope) -> None:
    with scope:
        await slot.check()
