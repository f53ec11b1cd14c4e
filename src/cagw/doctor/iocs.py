"""Checks that the gateway's searches can reach an IOC."""

import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Address

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address, parse_address
from cagw.ca.environment import Environment
from cagw.ca.wire import Command
from cagw.config import Host
from cagw.doctor.daemons import LiveNode
from cagw.doctor.finding import Finding, failed, from_error, ok, warning
from cagw.doctor.neighbours import has_route
from cagw.errors import UserError
from cagw.gateway.net.resolver import resolve_or_refuse
from cagw.gateway.setup.settings import port_of_iocs
from cagw.rmt.health.tcp_probe import probe_tcp
from cagw.system.interfaces import interfaces

_KEY = "gateway.ioc_addresses"
_TRIES, _TRY_SECONDS = 4, 0.4
_REMEDY = f"check {_KEY}, that the IOCs run, and that no firewall drops CA or its replies"


async def check(node: LiveNode, pvs: Sequence[str]) -> list[Finding]:
    if (gateway := node.host.config.gateway) is None:
        return []
    port = port_of_iocs(gateway.cport, Environment(os.environ))
    targets, findings = await _usable([parse_address(it, port) for it in gateway.ioc_addresses])
    if not targets:
        return findings
    if pvs:
        return [*findings, *[await _look_for(node.host, name, targets) for name in pvs]]
    return [*findings, await _without_a_name(node, targets)]


async def _usable(entries: list[Address]) -> tuple[list[Address], list[Finding]]:
    targets, findings = [], []
    broadcasts = [each.broadcast for each in interfaces() if each.broadcast and not each.loopback]
    remedy = f"this host's own broadcast addresses are {', '.join(broadcasts) or 'none'}"
    for name, port in entries:
        try:
            host = (await resolve_or_refuse(name, _KEY))[0]
        except UserError as error:
            findings += from_error("IOCs", error)
            continue
        if not has_route(host):
            text = f"{_KEY}: there is no route to {host}"
            findings.append(failed("IOCs", text, f"correct it, or add a route; {remedy}"))
            continue
        targets.append(Address(host, port))
        if host.endswith(".255") and host not in (
            *broadcasts,
            "255.255.255.255",
            "127.255.255.255",
        ):
            text = f"{_KEY}: {host} is on no subnet of this host, and few routers pass broadcasts"
            findings.append(warning("IOCs", text, f"check that entry; {remedy}"))
    return targets, findings


async def _without_a_name(node: LiveNode, targets: list[Address]) -> Finding:
    """An IOC answers a search only for a PV that it has."""
    if node.activity and node.activity.iocs:
        return ok("IOCs", f"the worker is connected to {node.activity.iocs} of them")
    single, accepting = [each for each in targets if not _is_for_many(each.host)], []

    async def try_one(server: Address) -> None:
        if await probe_tcp(server) == "accepts":
            accepting.append(server)

    async with trio.open_nursery() as nursery:
        for server in single:
            nursery.start_soon(try_one, server)
    if accepting:
        return ok("IOCs", f"{min(accepting)} accepts circuits")
    if single == targets:
        return failed("IOCs", f"none answers at {_listed(targets)}", _REMEDY)
    text = "none is connected yet, and a broadcast finds one only by the name of a PV"
    if node.activity and (count := node.activity.unconnected_pvs):
        text = f"none at {_listed(targets)} has answered for the {count} names asked for so far"
    return warning("IOCs", text, "give doctor a PV that exists, with --pv NAME")


async def _look_for(host: Host, name: str, targets: list[Address]) -> Finding:
    request = wire.message(Command.VERSION, 0, wire.MINOR_VERSION)
    request += wire.search_request(1, os.fsencode(name)[: wire.MAX_NAME])
    port = host.gateway_port(Environment(os.environ))
    ourselves = {(each.public, port) for each in host.config.nodes.values()}
    with trio.socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for _ in range(_TRIES):
            for target in targets:
                with suppress(OSError):
                    await sock.sendto(request, target)
            with trio.move_on_after(_TRY_SECONDS):
                server = await _await_reply(sock, ourselves)
                break
        else:
            return failed("IOCs", f"none at {_listed(targets)} answers for {name}", _REMEDY)
    if await probe_tcp(server) == "accepts":
        return ok("IOCs", f"{server} has {name}")
    text = f"{server} answers for {name}, but accepts no TCP connection"
    return failed("IOCs", text, f"let TCP through to {server}")


async def _await_reply(sock: trio.socket.SocketType, ignored: set[tuple[str, int]]) -> Address:
    while True:
        with suppress(OSError, wire.ProtocolError):
            datagram, sender = await sock.recvfrom(wire.MAX_DATAGRAM)
            for header, payload in wire.split_datagram(datagram) if sender not in ignored else ():
                if header.command == Command.SEARCH:
                    version = wire.reply_version(payload)
                    return Address(*wire.named_server(header.p1, header.dtype, version, sender))


def _is_for_many(host: str) -> bool:
    is_broadcast = host.endswith(".255") or any(host == each.broadcast for each in interfaces())
    return is_broadcast or IPv4Address(host).is_multicast


def _listed(targets: list[Address]) -> str:
    return ", ".join(map(str, targets))
