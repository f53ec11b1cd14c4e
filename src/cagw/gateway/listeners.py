"""The sockets on which clients find and reach the gateway."""

import contextlib
import errno
import logging
import socket
from dataclasses import dataclass
from ipaddress import IPv4Address

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.gateway.datagrams import join_group, udp_socket
from cagw.gateway.resolver import resolve_or_refuse
from cagw.gateway.settings import Settings
from cagw.interfaces import IP_FREEBIND, Interface, interface_of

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
    place = f"nodes.{settings.supervision.node}.public" if settings.supervision else "-sip"
    addresses = dict.fromkeys(
        [Address((await resolve_or_refuse(host, place))[0], port) for host, port in settings.listen]
    )
    groups = [each for each in addresses if IPv4Address(each.host).is_multicast]
    own = [each for each in addresses if each not in groups] or [Address(ANY, groups[0].port)]
    if len(own) > 1 and any(each.host == ANY for each in own):
        raise UserError(f"{place}: {ANY} already means every address; give it alone")
    listeners = []
    heard: set[tuple[Address, str]] = set()
    for address in own:
        try:
            listener = _listen(address, settings.port_is_required)
            _hear_broadcasts(listener, address.port, heard)
            for group in groups:
                _hear_group(listener, group)
        except OSError as error:
            raise UserError(
                f"{place}: cannot listen on {address}: {error.strerror}; {_remedy(error)}"
            ) from None
        listeners.append(listener)
    if service := settings.supervision and settings.supervision.service:
        listeners += [_floating(it, host, listeners[0]) for it, host in service.addresses.items()]
    return listeners


def _floating(node: str, host: str, public: Listener) -> Listener:
    """It listens whether the address is here or not.

    Searches are answered from the public address, which is the one that the firewall fences.
    """
    address = Address(host, public.address.port)
    tcp, udp = socket.socket(), socket.socket(type=socket.SOCK_DGRAM)
    try:
        for sock in (tcp, udp):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
            sock.bind(address)
        tcp.listen(socket.SOMAXCONN)
    except OSError as error:
        raise UserError(
            f"nodes.{node}.service: cannot listen on {address}: {error.strerror}; {_remedy(error)}"
        ) from None
    udp.setblocking(False)
    public.udp.append(udp)
    return Listener(address, public.interface, tcp, [])


def _remedy(error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        return "stop the server that has it, or choose another port"
    if error.errno == errno.EACCES:
        return "choose a port above 1023"
    return "give an address that this host has"


def _listen(address: Address, port_is_required: bool) -> Listener:
    interface = None if address.host == ANY else interface_of(address.host)
    if address.host != ANY and (interface is None or address.host == interface.broadcast):
        raise OSError(errno.EADDRNOTAVAIL, "no interface has that address")
    try:
        tcp = socket.create_server(address, backlog=socket.SOMAXCONN)
    except OSError as error:
        if port_is_required or error.errno != errno.EADDRINUSE:
            raise OSError(error.errno, error.strerror and error.strerror.split(" (")[0]) from None
        # Servers on one host share the search port, and replies say where each one listens.
        tcp = socket.create_server((address.host, 0), backlog=socket.SOMAXCONN)
        log.warning(
            "another server has TCP port %d, so this one takes %d; "
            "searches that are not broadcast will reach only one of them",
            address.port,
            tcp.getsockname()[1],
        )
    return Listener(Address(*tcp.getsockname()), interface, tcp, [udp_socket(address, shared=True)])


def _hear_broadcasts(listener: Listener, port: int, heard: set[tuple[Address, str]]) -> None:
    interface = listener.interface
    if interface is None or interface.broadcast is None:
        return
    subnet = Address(interface.broadcast, port), ""
    if subnet not in heard:
        listener.udp.append(udp_socket(subnet[0], shared=True))
    link = Address("255.255.255.255", port), interface.device
    if link not in heard:
        # Tying a socket to a device needs a capability before Linux 5.7.
        with contextlib.suppress(PermissionError):
            listener.udp.append(_on_device(*link))
    heard.update((subnet, link))


def _on_device(address: Address, device: str) -> socket.socket:
    sock = udp_socket(address, shared=True)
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
