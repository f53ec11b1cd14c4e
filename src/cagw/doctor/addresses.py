"""Checks the addresses in the file against this host and its network."""

from collections.abc import Iterator
from ipaddress import IPv4Address

from cagw.ca.addresses import Address
from cagw.config import Host
from cagw.doctor import neighbours
from cagw.doctor.daemons import LiveNode
from cagw.doctor.finding import SPLIT_BRAIN, Finding, failed, ok, warning
from cagw.gateway.setup.options import from_table
from cagw.gateway.setup.settings import metrics_address
from cagw.rmt.daemon.remedies import remedy_for_split_brain
from cagw.system.interfaces import Interface, has_carrier, interface_of, interfaces


def is_here(address: str) -> bool:
    return interface_of(address) is not None


def of_metrics(host: Host) -> Address | None:
    table = host.config.gateway
    return metrics_address(from_table(table, host.folder), host.own_addresses) if table else None


def check_own(host: Host) -> Iterator[Finding]:
    if not is_here(host.own.public) and is_here(host.partner.public):
        text = f"this host has {host.partner.public}, so it is {host.partner_name}, not {host.name}"
        yield failed("addresses", text, f"give --node {host.partner_name}, or correct [nodes]")
        return
    findings = [each for path in host.own_addresses for each in _check_path(host, path)]
    if public := interface_of(host.own.public):
        findings += [
            failed(
                "addresses",
                f"nodes.{name}.service: {address} is not a host on {public.network}",
                "choose a free address on the subnet of the public ones",
            )
            for name, address in host.service_addresses.items()
            if IPv4Address(address) not in public.network or address == public.broadcast
        ]
    findings += [
        failed(
            "addresses",
            f"nodes.{name}.ioc_service: {address} is not a host on any subnet of this host",
            "choose a free address on the subnet by which this host reaches the IOCs",
        )
        for name, address in host.ioc_service_addresses.items()
        if _subnet_of(address) is None
    ]
    metrics = of_metrics(host)
    if (
        metrics
        and metrics.host not in ("0.0.0.0", *host.own_addresses.values())
        and not is_here(metrics.host)
    ):
        text = f"gateway.metrics_address: no interface has {metrics.host}"
        findings.append(failed("addresses", text, 'write "public" or "private"'))
    yield from findings or [ok("addresses", f"{host.own.public} and {host.own.private} are here")]


def _subnet_of(address: str) -> Interface | None:
    """The interface with a fixed address on whose subnet this is a host."""
    for each in interfaces():
        edges = each.network.network_address, each.network.broadcast_address
        if IPv4Address(address) in each.network and IPv4Address(address) not in edges:
            return each
    return None


def _check_path(host: Host, path: str) -> Iterator[Finding]:
    own, theirs = getattr(host.own, path), getattr(host.partner, path)
    if (interface := interface_of(own)) is None:
        listed = [f"{it.address} on {it.device}" for it in interfaces() if not it.loopback]
        remedy = f"bring its interface up, or write one of: {', '.join(listed) or 'none'}"
        yield failed("addresses", f"nodes.{host.name}.{path}: no interface has {own}", remedy)
    elif not has_carrier(interface.device):
        text = f"{interface.device}, which has {own}, has no carrier"
        yield failed("addresses", text, "check its cable and the port at the other end")
    elif not interface.loopback and (is_here(theirs) or not neighbours.has_route(theirs)):
        trouble = "is this host's own" if is_here(theirs) else "has no route from this host"
        remedy = f"write the address that {host.partner_name} has on {interface.network}"
        yield failed("addresses", f"nodes.{host.partner_name}.{path}: {theirs} {trouble}", remedy)


async def check_service(node: LiveNode) -> list[Finding]:
    host, public = node.host, interface_of(node.host.own.public)
    if not host.service_addresses:
        text = "none is configured, so the clients of a lost host hang for minutes"
        remedy = "give each node a service address"
        return [warning("service addresses", text, remedy)] if host.config.gateway else []
    if public is None:
        return []
    findings = await _check_floating(host, "service", public, host.partner.public)
    if host.own.ioc_service and (subnet := _subnet_of(host.own.ioc_service)):
        third = node.status and node.status.ioc_path
        known = [
            host.partner.public,
            host.partner.private,
            *([third.partner_address] if third else []),
        ]
        theirs = next((it for it in known if IPv4Address(it) in subnet.network), None)
        findings += await _check_floating(host, "ioc_service", subnet, theirs)
    return findings or [ok("service addresses", "no other host has them")]


async def _check_floating(
    host: Host, key: str, subnet: Interface, theirs: str | None
) -> list[Finding]:
    """`theirs` is the partner's fixed address on that subnet, if it is known."""
    partner = (await neighbours.holders(subnet.device, theirs))[0] if theirs else set()
    findings = []
    for name, table in host.config.nodes.items():
        if IPv4Address(address := getattr(table, key)) not in subnet.network:
            continue
        place, here = f"nodes.{name}.{key}: {address}", interface_of(address)
        holders, is_everyone = await neighbours.holders(subnet.device, address)
        if holders and not theirs:
            text = f"{place} is in use by {', '.join(sorted(holders))}"
            remedy = (
                f"check that this is {host.partner_name}; doctor can tell once the pair is whole"
            )
            findings.append(warning("service addresses", text, remedy))
        elif strangers := holders - partner:
            text = f"{place} is in use by {', '.join(sorted(strangers))}, which is neither node"
            remedy = "take it off that host, or choose another address"
            findings.append(failed("service addresses", text, remedy))
        elif here and not here.loopback and here.network.num_addresses > 1:
            remedy = "take it out of the host's network settings; rmt-driver alone adds it"
            findings.append(failed("service addresses", f"{place} is set on {here.device}", remedy))
        elif here and holders and is_everyone and await _stays_shared(subnet.device, address):
            text = f"{SPLIT_BRAIN}: {place} is on both nodes"
            findings.append(failed("service addresses", text, remedy_for_split_brain(host)))
        elif here and not is_everyone:
            text = f"{place} is here, and only root can ask whether another host has it too"
            remedy = f"run doctor as root, or on {host.partner_name}"
            findings.append(warning("service addresses", text, remedy))
    return findings


async def _stays_shared(device: str, address: str) -> bool:
    """Asks a second time, because the address may have been moving."""
    holders, _ = await neighbours.holders(device, address)
    return bool(holders) and is_here(address)
