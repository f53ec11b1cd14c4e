"""`rmt-driver`, from its configuration to a clean stop."""

import hashlib
import os
from collections.abc import Awaitable, Callable

import trio

from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.driver.commands import SiteCommands
from cagw.driver.duty import Duty
from cagw.driver.firewall import Firewall
from cagw.driver.iptables import Iptables
from cagw.rmt import run_dir
from cagw.rmt.follower import Follower
from cagw.rmt.lease import Lease
from cagw.rmt.messages import Condition, Hello


async def drive(host: Host, stopped: Callable[[], Awaitable[None]]) -> None:
    duties = _duties(host)
    lease = Lease()
    leaving = False

    def comply() -> Condition:
        serve = lease.active and not leaving
        for duty in duties:
            duty.want(serve)
        conditions = [duty.condition() for duty in duties]
        if leaving:
            conditions.append(Condition(running=False, faults=("it is stopping",)))
        return Condition(
            running=serve or any(each.running for each in conditions),
            down=any(each.down for each in conditions),
            faults=tuple(fault for each in conditions for fault in each.faults),
            warnings=tuple(warning for each in conditions for warning in each.warnings),
        )

    follower = Follower(host.run_dir, Hello(node=host.name, driver="rmt-driver"), lease, comply)
    with run_dir.claim(host.run_dir, "rmt-driver"):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(follower.run)
            async with trio.open_nursery() as working:
                for duty in duties:
                    duty.on_change = follower.report
                    working.start_soon(duty.run)
                await stopped()
                working.cancel_scope.cancel()
            # It goes on reporting, so that the partner starts only when all here has stopped.
            leaving = True
            follower.report()
            for duty in reversed(duties):
                await duty.shut_down()
            nursery.cancel_scope.cancel()


def _duties(host: Host) -> list[Duty]:
    duties: list[Duty] = []
    mode = host.config.driver.firewall
    if mode != "off":
        gateway = Address(host.own.public, host.gateway_port(Environment(os.environ)))
        # The run directory tells this node from any other on the host, whatever else is changed.
        owner = hashlib.sha256(bytes(host.run_dir.resolve())).hexdigest()[:12]
        iptables, marker = Iptables(gateway, f"cagw-{owner}"), run_dir.fence_file(host.run_dir)
        duties.append(Firewall(iptables, marker, required=mode == "iptables"))
    duties.append(SiteCommands(host.config.commands, host.folder, host.name))
    return duties
