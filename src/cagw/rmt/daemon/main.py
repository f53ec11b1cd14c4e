"""`rmtd`, from its configuration to a clean stop."""

import logging
import os
import secrets
import signal
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
from time import monotonic

import trio

from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.heartbeat import AnyPath, Path
from cagw.rmt.core.node import Node
from cagw.rmt.core.partner_watch import PartnerWatch
from cagw.rmt.daemon.control import Control
from cagw.rmt.daemon.etcd import Etcd
from cagw.rmt.daemon.ioc_network import keep_ioc_path
from cagw.rmt.daemon.kernel_probes import probe_kernel
from cagw.rmt.daemon.paths import PathSocket
from cagw.rmt.daemon.safeguards import consult_arbiter, fence_when_due, safeguards_of
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.rmt.daemon.wiring import Wiring
from cagw.rmt.ipc import local, run_dir

log = logging.getLogger(__name__)

_LEAVING_SECONDS = 2.0


async def supervise(host: Host, stopped: Callable[[], Awaitable[None]]) -> None:
    pair, key = host.config.pair, host.read_key()
    timing = Timing(pair.heartbeat_ms / 1000, pair.silence_ms / 1000, pair.startup_ms / 1000)
    watch = PartnerWatch(host.name, host.partner_name, timing.silence, lambda: secrets.randbits(63))
    etcd = Etcd(host) if host.config.arbiter else None
    with ExitStack() as stack:
        hangups = stack.enter_context(trio.open_signal_receiver(signal.SIGHUP))
        stack.enter_context(run_dir.claim(host.run_dir, "rmtd"))
        paths: dict[AnyPath, PathSocket] = {
            path: stack.enter_context(closing(_open_path(host, path))) for path in Path
        }
        listener = stack.enter_context(local.listen(host.run_dir))
        safeguards = safeguards_of(host, timing, monotonic())
        has_addresses = bool(host.service_addresses)
        node = Node(
            watch,
            host.first,
            timing,
            monotonic(),
            has_addresses=has_addresses,
            is_quick=pair.quick_takeover,
            safeguards=safeguards,
        )
        supervisor = Supervisor(node, key, paths)
        wiring = Wiring(host, supervisor, Environment(os.environ))

        async def reload_on_hangup() -> None:
            async for _ in hangups:
                await wiring.reload()

        log.info("node %s: INITIAL; its partner is %s", host.name, host.partner_name)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(supervisor.run)
            nursery.start_soon(wiring.run)
            if host.config.gateway:
                nursery.start_soon(keep_ioc_path, host, supervisor)
            if node.probes_kernel:
                nursery.start_soon(probe_kernel, supervisor)
            if etcd and safeguards.arbitration:
                nursery.start_soon(consult_arbiter, etcd, safeguards.arbitration, supervisor)
            if safeguards.fencing:
                nursery.start_soon(fence_when_due, host, safeguards.fencing, supervisor)
            nursery.start_soon(reload_on_hangup)
            nursery.start_soon(Control(host.run_dir, supervisor, wiring).serve, listener)
            await stopped()
            await supervisor.hand_over_circuits()
            with trio.move_on_after(_LEAVING_SECONDS + host.stop_seconds):
                await supervisor.leave()
            nursery.cancel_scope.cancel()


def _open_path(host: Host, path: Path) -> PathSocket:
    port = host.config.pair.heartbeat_port
    own, partner = (Address(getattr(node, path), port) for node in (host.own, host.partner))
    return PathSocket(host.name, path, own, partner)
