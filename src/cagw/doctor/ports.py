"""Checks that no other program has this node's ports, and that the partner's is open."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import psutil

from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.config import Host
from cagw.doctor.addresses import of_metrics
from cagw.doctor.daemons import LiveNode
from cagw.doctor.finding import Finding, failed, ok, warning
from cagw.rmt.health.tcp_probe import probe_tcp

_EVERY_ADDRESS = ("0.0.0.0", "::")


class _Need(NamedTuple):
    program: str
    protocol: str
    address: Address
    key: str


def check(node: LiveNode) -> Iterator[Finding]:
    """It reads the kernel's table, because a trial could take a port from a daemon that starts."""
    needs = [need for need in _needs(node.host) if not node.runs(need.program)]
    sockets = psutil.net_connections() if needs else []
    taken: dict[tuple[str, int], tuple[_Need, int | None]] = {}
    for need in needs:
        for each in sockets:
            is_tcp = each.type == socket.SOCK_STREAM
            if (
                each.laddr
                and (is_tcp, each.laddr.port) == (need.protocol == "TCP", need.address.port)
                and (each.status == psutil.CONN_LISTEN or not is_tcp)
                and each.laddr.ip in (need.address.host, *_EVERY_ADDRESS)
            ):
                taken.setdefault((need.protocol, need.address.port), (need, each.pid))
    for (protocol, port), (need, pid) in taken.items():
        text = f"{_owner(pid)} has {protocol} port {port}, which {need.program} needs"
        yield failed("ports", f"{text} on {need.address.host}", f"stop it, or change {need.key}")
    if not taken:
        yield ok("ports", "no other program has the ports that this node needs")


async def check_partner(node: LiveNode) -> list[Finding]:
    """A host's own firewall does not show from inside, so each node tries the other's."""
    host, status = node.host, node.status
    if not (host.config.gateway and status and status.partner.health in ("fit", "degraded")):
        return []
    port, partner = host.gateway_port(Environment(os.environ)), host.partner_name
    homes = host.service_addresses.items()
    held = [address for home, address in homes if status.addresses.get(home) == [partner]]
    for server in (Address(each, port) for each in (host.partner.public, *held)):
        if await probe_tcp(server, host.own.public) != "accepts":
            text = f"{server} accepts no connection from this host, so perhaps none from clients"
            return [warning("ports", text, f"on {partner}, let TCP and UDP port {port} in")]
    return []


def _needs(host: Host) -> Iterator[_Need]:
    own, gateway, link = host.own, host.config.gateway, host.config.pair.heartbeat_port
    for address in (own.public, own.private):
        yield _Need("rmtd", "UDP", Address(address, link), "pair.heartbeat_port")
        if host.service_addresses:
            yield _Need("cagw", "TCP", Address(address, link), "pair.heartbeat_port")
    if gateway is None:
        return
    port = host.gateway_port(Environment(os.environ))
    for address in (own.public, *host.service_addresses.values()):
        yield _Need("cagw", "TCP", Address(address, port), "gateway.sport")
    if metrics := of_metrics(host):
        yield _Need("cagw", "TCP", metrics, "gateway.metrics_port")


def _owner(pid: int | None) -> str:
    with suppress(psutil.Error):
        if pid:
            return f"{psutil.Process(pid).name()!a} (process {pid})"
    return "another program (root could see which)"
