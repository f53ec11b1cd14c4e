"""Which monitors a configuration calls for, and changing them when it is reloaded."""

from contextlib import suppress
from ipaddress import IPv4Address
from time import monotonic, monotonic_ns
from typing import NoReturn

import trio

from cagw import config
from cagw.ca.addresses import Address, parse_address
from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.errors import UserError
from cagw.rmt.daemon.rival import watch_for_rival
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.rmt.health.monitors import Monitor, ProcessMonitor
from cagw.rmt.health.reachability import WITNESS_PORT, LinkMonitor, WitnessMonitor
from cagw.rmt.health.worker_monitor import WorkerMonitor
from cagw.rmt.ipc import run_dir
from cagw.rmt.ipc.messages import RELOAD_SECONDS, Condition, Outcome
from cagw.system.host_names import is_numeric
from cagw.system.interfaces import address_changes, interfaces


class Wiring:
    """The only part that changes the supervisor's list of monitors."""

    def __init__(self, host: Host, supervisor: Supervisor, env: Environment) -> None:
        self._host = host
        self._supervisor = supervisor
        self._one_reload = trio.Lock()
        self._rewired = trio.Event()
        timeout, gateway = host.config.pair.driver_timeout_ms / 1000, host.config.gateway
        self._driver_due_at = monotonic() + host.config.pair.startup_ms / 2000
        self._processes = [ProcessMonitor("rmt-driver", timeout, self._without_rmt_driver)]
        self._port = host.gateway_port(env)
        if gateway:
            address = Address(host.own.public, self._port)
            self._processes.insert(0, WorkerMonitor(address, timeout))
        iocs = [parse_address(each, 1).host for each in (gateway.ioc_addresses if gateway else ())]
        self._networks = {"clients": [host.own.public], "iocs": iocs}
        self._link = LinkMonitor({})
        self._find_links()
        supervisor.digests = host.digests("pair", "nodes", "arbiter", "fence")
        self._witnesses: list[Monitor] = []
        self._set_witnesses()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            for monitor in self._processes:
                nursery.start_soon(monitor.run)
            nursery.start_soon(self._await_links)
            if gateway := (host := self._host).config.gateway:
                partner = Address(host.partner.public, self._port)
                prefix = host.partner.prefix or gateway.prefix or host.partner_name
                node = self._supervisor.node
                nursery.start_soon(watch_for_rival, node, host.own.public, partner, prefix)
            while True:
                self._rewired = trio.Event()
                async with trio.open_nursery() as probing:
                    for witness in self._witnesses:
                        probing.start_soon(witness.run)
                    await self._rewired.wait()
                    probing.cancel_scope.cancel()
        raise AssertionError

    async def reload(self) -> Outcome:
        async with self._one_reload:
            try:
                text = await self._reload()
            except UserError as error:
                self._supervisor.events.add("operator", f"reload failed: {error}")
                return Outcome(ok=False, text=str(error))
        self._supervisor.events.add("operator", text)
        return Outcome(ok=True, text=text)

    async def _reload(self) -> str:
        supervisor, old = self._supervisor, self._host
        new = await trio.to_thread.run_sync(config.load, old.path, old.name)
        self._host = old.reloaded_from(new)
        if new.config.witnesses != old.config.witnesses:
            self._set_witnesses()
        # Not a count, which an earlier rmtd may have reached too.
        supervisor.reloads = monotonic_ns()

        def reports() -> dict[str, tuple[int, str]]:
            present = [(each.name, each.report) for each in self._processes]
            return {name: (it.reloads, it.reload_error) for name, it in present if it}

        with trio.move_on_after(RELOAD_SECONDS + old.stop_seconds):
            await supervisor.until(
                lambda: all(done == supervisor.reloads for done, _ in reports().values())
            )
        if errors := [
            f"{name}: {error or 'it has not finished reloading'}"
            for name, (done, error) in reports().items()
            if error or done != supervisor.reloads
        ]:
            raise UserError("\n".join(errors))
        supervisor.step()
        in_force, wanted = supervisor.node.checkup.digests, new.digests(*config.TABLES)
        stale = [part for part, digest in wanted.items() if in_force.get(part, digest) != digest]
        return "reloaded" + (f"; the changes to {', '.join(stale)} need a restart" if stale else "")

    def _find_links(self) -> None:
        found = {name: _devices_towards(hosts) for name, hosts in self._networks.items()}
        self._link.watch(found)
        self._networks = {name: it for name, it in self._networks.items() if it and not found[name]}

    async def _await_links(self) -> None:
        """An interface may get its address only when its cable is put in.

        IOCs behind a router never come to be on an own subnet, so this may wait for ever. It
        looks only when the kernel says that an address has changed.
        """
        with address_changes() as changes:
            self._find_links()
            while self._networks:
                await trio.lowlevel.wait_readable(changes)
                with suppress(OSError):  # which says that none is left, or that some were lost
                    while True:
                        changes.recv(1)
                self._find_links()

    def _set_witnesses(self) -> None:
        table, supervisor = self._host.config.witnesses, self._supervisor
        self._witnesses = [
            WitnessMonitor(
                network,
                [parse_address(each, WITNESS_PORT) for each in hosts],
                source,
                table.silence_ms / 1000,
            )
            for network, hosts, source in (
                ("clients", table.clients, self._host.own.public),
                ("iocs", table.iocs, "0.0.0.0"),
            )
            if hosts
        ]
        supervisor.monitors = [*self._processes, self._link, *self._witnesses]
        supervisor.digests |= self._host.digests("witnesses")
        self._rewired.set()

    def _without_rmt_driver(self, why: str) -> Condition:
        host = self._host
        if run_dir.fence_file(host.run_dir).exists():
            fault = f"{why}, and its rule still drops search replies; restart it"
            return Condition(down=True, faults=(fault,))
        if host.service_addresses:
            return Condition(down=True, faults=(f"{why}, so nothing holds its service address",))
        if host.config.hosted_drivers:
            fault = f"{why}, so nothing starts, stops or checks its drivers"
            return Condition(down=host.needs_driver, faults=(fault,))
        mode = host.config.driver.firewall
        if mode == "off":
            return Condition()
        # One that turned up just after the election would cost the node its role.
        may_be_starting = monotonic() < self._driver_due_at
        if (
            mode != "auto"
            or may_be_starting
            or run_dir.pid_file(host.run_dir, "rmt-driver").exists()
        ):
            return Condition(faults=(why,))
        return Condition(warnings=(f"{why}, so there is no firewall",))


def _devices_towards(hosts: list[str]) -> set[str]:
    """Empty unless every host is on one of this host's own subnets."""
    present = interfaces()
    devices = [
        {each.device for each in present if is_numeric(host) and IPv4Address(host) in each.network}
        for host in hosts
    ]
    return set().union(*devices) if all(devices) else set()
