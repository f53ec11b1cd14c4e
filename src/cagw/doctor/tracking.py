"""Says what a stateful firewall on this host has to let in."""

import os
from collections.abc import Iterator

from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.doctor.finding import Finding, ok
from cagw.driver.tcp import conntrack


def check(host: Host) -> Iterator[Finding]:
    """The rules take many forms, so they are not judged. What they block shows in other checks."""
    if not conntrack.is_tracking():
        return
    link = host.config.pair.heartbeat_port
    protocols = "UDP and TCP" if host.service_addresses else "UDP"
    needs = [f"{protocols} port {link} from {host.partner.public} and {host.partner.private}"]
    if host.config.gateway:
        needs[0] += f", and if you can from {host.partner_name}'s address on the IOCs' network"
    text = "this host tracks connections. Its firewall must let in "
    if host.config.gateway:
        port = host.gateway_port(Environment(os.environ))
        servers = ", ".join([host.own.public, *host.service_addresses.values()])
        needs += [
            f"TCP port {port} on {servers}",
            f"UDP port {port} from the clients",
            "the IOCs' beacons, and UDP from their server port to any port",
        ]
    text += "; ".join(needs)
    if host.config.gateway and host.service_addresses and not conntrack.is_loose():
        text += (
            f". As nf_conntrack_tcp_loose is 0, accept TCP port {port} before invalid packets are "
            "dropped, or a circuit that opens just before a crash is never reset"
        )
    yield ok("host firewall", text)
