"""The sockets on which clients find and reach the gateway."""

import contextlib
import errno
import logging
import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.gateway.net.datagrams import join_group
from cagw.gateway.net.ports import rehearsal, share_udp, take_tcp
from cagw.gateway.net.resolver import HostNames
from cagw.gateway.setup.settings import Settings
from cagw.system.host_names import is_numeric
from cagw.system.interfaces import Interface, interface_of

log = logging.getLogger(__name__)

ANY = "0.0.0.0"


@dataclass(frozen=True, slots=True)
class Listener:
    address: Address
    interface: Interface | None
    tcp: socket.socket
    # Replies leave by the first. The others hear broadcasts, which a socket bound to one
    # address does not.
    udp: list[socket.socket]


async def open_listeners(settings: Settings) -> list[Listener]:
    place = settings.sources["sip"]
    addresses = await _usable(settings.listen, place)
    groups = [each for each in addresses if IPv4Address(each.host).is_multicast]
    own = [each for each in addresses if each not in groups] or [Address(ANY, groups[0].port)]
    if len(own) > 1 and any(each.host == ANY for each in own):
        raise UserError(f"{place}: {ANY} already means every address; give it alone")
    listeners = []
    heard: set[tuple[Address, str]] = set()
    for address in own:
        udp_port = settings.udp_port or address.port
        with _blaming(settings, place, address, "TCP"):
            listener = _listen(address, bool(settings.port_is_required))
        with _blaming(settings, place, Address(address.host, udp_port), "UDP"):
            listener.udp.append(share_udp(Address(address.host, udp_port)))
            _hear_broadcasts(listener, udp_port, heard)
        for group in groups:
            with _blaming(settings, place, group, "UDP"):
                _hear_group(listener, Address(group.host, settings.udp_port or group.port))
        listeners.append(listener)
    if service := settings.supervision and settings.supervision.service:
        for node, host in service.addresses.items():
            listeners.append(_floating(settings, node, Address(host, service.port), listeners[0]))
    return listeners


async def _usable(entries: Sequence[Address], place: str) -> list[Address]:
    """What this host lacks is left out, as by the C++ gateway, unless nothing would remain."""
    names = HostNames(place, (each.host for each in entries if not is_numeric(each.host)))
    await names.look_up()
    faults = [
        (f"{place}: {failure.describe(name)}", "check the name, or give the address")
        for name, failure in sorted(names.failures.items())
    ]
    usable = []
    for name, port in entries:
        for host in names.addresses.get(name, [name])[:1]:
            if host == ANY or IPv4Address(host).is_multicast or _is_own(host):
                usable.append(Address(host, port))
            else:
                cause = f"cannot listen on {host}:{port}: no interface has that address"
                faults.append((f"{place}: {cause}", "give an address that this host has"))
    if faults and all(IPv4Address(each.host).is_multicast for each in usable):
        raise UserError("; ".join(faults[0]))
    for fault, _ in faults:
        log.warning("%s; it is left out until the next start", fault)
    return list(dict.fromkeys(usable))


def _is_own(host: str) -> bool:
    interface = interface_of(host)
    return interface is not None and host != interface.broadcast


def _floating(settings: Settings, node: str, address: Address, public: Listener) -> Listener:
    """It listens whether the address is here or not.

    Searches are answered from the public address, which is the one that the firewall fences.
    """
    place = f"nodes.{node}.service"
    with _blaming(settings, place, address, "TCP"):
        tcp = take_tcp(address, may_be_absent=True)
    with _blaming(settings, place, address, "UDP"):
        public.udp.append(share_udp(address, may_be_absent=True))
    return Listener(address, public.interface, tcp, [])


@contextlib.contextmanager
def _blaming(settings: Settings, place: str, address: Address, protocol: str) -> Iterator[None]:
    """Turns a failure into a message that names the setting at fault."""
    try:
        yield
    except OSError as error:
        remedy = "give an address that this host has"
        if error.errno == errno.EACCES:
            remedy = "choose a port above 1023"
        elif error.errno == errno.EADDRINUSE and protocol == "UDP":
            remedy = "stop the program that will not share that UDP port, or choose another"
        elif error.errno == errno.EADDRINUSE:
            remedy = "stop the server that has it, or choose another port"
            if reason := settings.port_is_required:
                remedy += f". This gateway cannot use another port, because {reason}"
        elif IPv4Address(address.host).is_multicast:
            remedy = "give the address of an interface before the group, or add a route to it"
        if error.errno in (errno.EACCES, errno.EADDRINUSE) and address.port == settings.port:
            place = settings.sources["sport"]
        raise UserError(
            f"{place}: cannot listen on {address}: {error.strerror}; {remedy}"
        ) from None


def _listen(address: Address, port_is_required: bool) -> Listener:
    interface = None if address.host == ANY else interface_of(address.host)
    # Servers on one host share the search port. Replies and beacons say where each one listens.
    tcp = take_tcp(address, is_required=port_is_required)
    taken = Address(*tcp.getsockname())
    if taken != address and not rehearsal.get():
        log.warning(
            "another server has TCP port %d, so this one takes %d; "
            "searches that are not broadcast will reach only one of them",
            address.port,
            taken.port,
        )
    return Listener(taken, interface, tcp, [])


def _hear_broadcasts(listener: Listener, port: int, heard: set[tuple[Address, str]]) -> None:
    interface = listener.interface
    if interface is None or interface.broadcast is None:
        return
    subnet = Address(interface.broadcast, port), ""
    if subnet not in heard:
        listener.udp.append(share_udp(subnet[0]))
    link = Address("255.255.255.255", port), interface.device
    if link not in heard:
        # Tying a socket to a device needs a capability before Linux 5.7.
        with contextlib.suppress(PermissionError):
            listener.udp.append(_on_device(*link))
    heard.update((subnet, link))


def _on_device(address: Address, device: str) -> socket.socket:
    sock = share_udp(address)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
    except OSError:
        sock.close()
        raise
    return sock


def _hear_group(listener: Listener, group: Address) -> None:
    if listener.interface is not None:
        listener.udp.append(_on_device(group, listener.interface.device))
    join_group(listener.udp[-1], group.host, listener.address.host)
