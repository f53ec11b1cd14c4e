"""`rmtd`, from its configuration to a clean stop."""

import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
from time import monotonic

import trio

from cagw.ca.addresses import Address
from cagw.config import Host
from cagw.interfaces import interface_of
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
_NOT_RUNNING = Condition(running=False, faults=("it is not running",))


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
            nursery.start_soon(serve_control, listener, supervisor)
            await stopped()
            with trio.move_on_after(_LEAVING_SECONDS):
                await supervisor.leave()
            nursery.cancel_scope.cancel()


def _open_path(host: Host, path: Path) -> PathSocket:
    port = host.config.pair.heartbeat_port
    own, partner = (Address(getattr(node, path), port) for node in (host.own, host.partner))
    return PathSocket(host.name, path, own, partner)


def _drivers(host: Host) -> list[Driver]:
    config = host.config
    timeout = config.pair.driver_timeout_ms / 1000

    def without_rmt_driver() -> Condition:
        if config.commands or config.driver.firewall == "iptables":
            return _NOT_RUNNING
        if config.driver.firewall == "off":
            return Condition(running=False)
        # One that crashed may have left its DROP rule in place.
        if run_dir.pid_file(host.run_dir, "rmt-driver").exists():
            return _NOT_RUNNING
        return Condition(running=False, warnings=("it is not running, so there is no firewall",))

    drivers: list[Driver] = [
        ProcessDriver("worker", True, timeout, lambda: _NOT_RUNNING),
        ProcessDriver("rmt-driver", False, timeout, without_rmt_driver),
    ]
    if interface := interface_of(host.own.public):
        drivers.append(LinkDriver(interface.device))
    return drivers
