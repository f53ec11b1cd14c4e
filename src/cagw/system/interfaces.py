"""This host's IPv4 interfaces."""

import fcntl
import socket
import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network

import psutil

# Lets a socket be bound to an address that is not here yet.
IP_FREEBIND = 15
_SIOCGIFFLAGS = 0x8913
_IFF_RUNNING = 0x40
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
    found = []
    for label, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family != socket.AF_INET:
                continue
            network = IPv4Network(f"{entry.address}/{entry.netmask or 32}", strict=False)
            broadcast = entry.broadcast
            if broadcast in (None, "0.0.0.0", entry.address):
                # Linux receives on a subnet's last address even when none was configured.
                broadcast = str(network.broadcast_address) if network.prefixlen < 31 else None
            device = label.partition(":")[0]
            found.append(Interface(device, entry.address, network, broadcast, entry.ptp))
    return found


def interface_of(address: str) -> Interface | None:
    """The interface that holds an address. Loopback holds its whole subnet."""
    ip = IPv4Address(address)
    for interface in interfaces():
        if interface.address == address or (interface.loopback and ip in interface.network):
            return interface
    return None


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
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            answer = fcntl.ioctl(sock, _SIOCGIFFLAGS, _IFREQ.pack(device.encode(), 0))
        except OSError:
            return False
    return bool(_IFREQ.unpack(answer)[1] & _IFF_RUNNING)
