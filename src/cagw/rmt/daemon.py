"""`rmtd`, from its configuration to a clean stop."""

import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
from ipaddress import IPv4Address
from time import monotonic

import trio

from cagw.ca.addresses import Address, parse_address
from cagw.config import Host
from cagw.host_names import is_numeric
from cagw.interfaces import interfaces
from cagw.rmt import local, run_dir
from cagw.rmt.control import serve_control
from cagw.rmt.drivers import Driver, LinkDriver, ProcessDriver
from cagw.rmt.heartbeat import PartnerWatch, Path
from cagw.rmt.messages import Condition
from cagw.rmt.node import Node, Timing
from cagw.rmt.paths import PathSocket
from cagw.rmt.supervisor import Supervisor

log = logging.getLogger(__name__)

_LEAVING_SECONDS = 2.0


async def supervise(host: Host, stopped: Callable[[], Awaitable[None]]) -> None:
    pair = host.config.pair
    timing = Timing(pair.heartbeat_ms / 1000, pair.silence_ms / 1000, pair.startup_ms / 1000)
    watch = PartnerWatch(
        host.name, host.partner_name, host.read_key(), timing.silence, lambda: secrets.randbits(63)
    )
    with ExitStack() as stack:
        stack.enter_context(run_dir.claim(host.run_dir, "rmtd"))
        paths = [stack.enter_context(closing(_open_path(host, path))) for path in Path]
        listener = stack.enter_context(local.listen(host.run_dir))
        drivers = _drivers(host)
        node = Node(watch, host.first, timing, monotonic())
        supervisor = Supervisor(host.name, host.partner_name, node, paths, drivers)
        log.info("node %s: INITIAL; its partner is %s", host.name, host.partner_name)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(supervisor.run)
            nursery.start_soon(serve_control, listener, host.run_dir, supervisor)
            await stopped()
            with trio.move_on_after(_LEAVING_SECONDS + host.stop_seconds):
                await supervisor.leave()
            nursery.cancel_scope.cancel()


def _open_path(host: Host, path: Path) -> PathSocket:
    port = host.config.pair.heartbeat_port
    own, partner = (Address(getattr(node, path), port) for node in (host.own, host.partner))
    return PathSocket(host.name, path, own, partner)


def _drivers(host: Host) -> list[Driver]:
    config = host.config
    timeout = config.pair.driver_timeout_ms / 1000

    def without_worker(why: str) -> Condition:
        return Condition(running=False, down=True, faults=(why,))

    def without_rmt_driver(why: str) -> Condition:
        if run_dir.fence_file(host.run_dir).exists():
            fault = f"{why}, and its rule still drops search replies; restart it"
            return Condition(running=False, down=True, faults=(fault,))
        if config.commands:
            return Condition(running=False, faults=(f"{why}, so no command starts or stops",))
        mode = config.driver.firewall
        if mode == "off":
            return Condition(running=False)
        if mode == "iptables" or run_dir.pid_file(host.run_dir, "rmt-driver").exists():
            return Condition(running=False, faults=(why,))
        return Condition(running=False, warnings=(f"{why}, so there is no firewall",))

    ioc_hosts = [parse_address(each, 1).host for each in config.gateway.ioc_addresses]
    return [
        ProcessDriver("worker", timeout, without_worker),
        ProcessDriver("rmt-driver", timeout, without_rmt_driver),
        LinkDriver([_devices_towards([host.own.public]), _devices_towards(ioc_hosts)]),
    ]


def _devices_towards(hosts: list[str]) -> set[str]:
    """Empty unless every host is on one of this host's own subnets."""
    devices = [
        {
            each.device
            for each in interfaces()
            if is_numeric(host) and IPv4Address(host) in each.network
        }
        for host in hosts
    ]
    return set().union(*devices) if all(devices) else set()
