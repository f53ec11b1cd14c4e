"""This host's IPv4 interfaces."""

import fcntl
import os
import socket
import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

from cagw.system import netlink

# Lets a socket be bound to an address that is not here yet.
IP_FREEBIND = 15
_SIOCGIFFLAGS = 0x8913
_IFF_BROADCAST, _IFF_POINTOPOINT, _IFF_RUNNING = 0x2, 0x10, 0x40
_RTMGRP_IPV4_IFADDR = 0x10
_IFREQ = struct.Struct("16sH22x")


@dataclass(frozen=True, slots=True)
class Interface:
    device: str
    address: str
    network: IPv4Network
    broadcast: str | None
    far_end: str | None

    @property
    def loopback(self) -> bool:
        return self.network.is_loopback

    @property
    def everyone(self) -> str | None:
        """Where to send so that every host on this interface hears it."""
        return "127.0.0.1" if self.loopback else self.broadcast or self.far_end


def interfaces() -> list[Interface]:
    of_ipv4 = netlink.IFADDRMSG.pack(socket.AF_INET, 0, 0)
    return list(map(_parse, netlink.ask_routing(netlink.RTM_GETADDR, netlink.DUMP, of_ipv4)))


def _parse(entry: bytes) -> Interface:
    _, prefix_length, _ = netlink.IFADDRMSG.unpack_from(entry)
    found = netlink.attributes(entry[netlink.IFADDRMSG.size :])
    device = os.fsdecode(found[netlink.IFA_LABEL].rstrip(b"\0")).partition(":")[0]
    address = socket.inet_ntoa(found[netlink.IFA_LOCAL])
    network = IPv4Network((address, prefix_length), strict=False)
    # As in getifaddrs(3), the device's flags say what this second address means.
    second = found.get(netlink.IFA_BROADCAST) or found.get(netlink.IFA_ADDRESS, bytes(4))
    other, flags = socket.inet_ntoa(second), _flags_of(device)
    broadcast = other if flags & _IFF_BROADCAST else None
    if broadcast in (None, "0.0.0.0", address):
        # Linux receives on a subnet's last address even when none was configured.
        broadcast = str(network.broadcast_address) if prefix_length < 31 else None
    return Interface(
        device, address, network, broadcast, other if flags & _IFF_POINTOPOINT else None
    )


def interface_of(address: str) -> Interface | None:
    """The interface that holds an address. Loopback holds its whole subnet."""
    ip = IPv4Address(address)
    for interface in interfaces():
        if interface.address == address or (interface.loopback and ip in interface.network):
            return interface
    return None


def interface_towards(address: str) -> Interface | None:
    """The interface whose subnet has an address. A floating address has no subnet."""
    ip = IPv4Address(address)
    return next((it for it in interfaces() if it.network.prefixlen < 32 and ip in it.network), None)


def broadcast_addresses() -> list[str]:
    """What EPICS calls the automatic address list: loopback only when there is nothing else."""
    found = [each.everyone for each in interfaces() if not each.loopback and each.everyone]
    return list(dict.fromkeys(found)) or ["127.0.0.1"]


def address_changes() -> socket.socket:
    """A socket that gets a datagram whenever an IPv4 address is added or removed."""
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    sock.bind((0, _RTMGRP_IPV4_IFADDR))
    return sock


def has_carrier(device: str) -> bool:
    return bool(_flags_of(device) & _IFF_RUNNING)


def _flags_of(device: str) -> int:
    """A device that has gone has none."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            answer = fcntl.ioctl(sock, _SIOCGIFFLAGS, _IFREQ.pack(os.fsencode(device), 0))
        except OSError:
            return 0
    return int(_IFREQ.unpack(answer)[1])
