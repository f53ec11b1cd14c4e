"""Holds the service addresses that `rmtd` grants, as leases that the kernel ends by itself."""

import contextlib
import errno
import logging
import math
import socket
import struct
from collections.abc import Callable, Collection, Mapping
from time import monotonic
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.rmt.ipc.messages import Condition
from cagw.system import netlink
from cagw.system.interfaces import interface_of, interface_towards

log = logging.getLogger(__name__)

_UNCHECKED = "they have not been checked yet"
_RENEW_SECONDS = 0.25
# For longer than a frozen partner's kernel goes on answering for the address.
_ANNOUNCING_SECONDS = 5.0
# struct ifa_cacheinfo: for how many seconds it is preferred, and valid.
_LIFETIMES = struct.Struct("II8x")


class AddressKeeper:
    """Brings the host's service addresses into line with those that are wanted.

    `held` is what the kernel last confirmed, and is empty after a failure. Each address has a
    lifetime a little longer than the lease, so it leaves the host even if this process is frozen or
    killed.

    A node's address towards the IOCs goes wherever its service address does. Failing to set it is
    only a warning, because writes can also go from the host's own address.
    """

    def __init__(
        self,
        public: str,
        addresses: Mapping[str, str],
        towards_iocs: Mapping[str, str],
        lease: float,
    ) -> None:
        self.on_change: Callable[[], None] = lambda: None
        self.held: tuple[str, ...] = ()
        self._towards_iocs = towards_iocs
        # The addresses of both kinds that are on the host, each with its device.
        self._devices: dict[str, str] = {}
        self._warnings: dict[str, tuple[str, ...]] = {}
        self._public = public
        self._addresses = addresses
        # The kernel counts whole seconds.
        self._lifetime = math.ceil(lease + 2 * _RENEW_SECONDS)
        self._wanted: Collection[str] = ()
        self._epoch = 0
        self._link: socket.socket | None = None
        self._announce_until = -math.inf
        self._fault = _UNCHECKED
        self._news = trio.Event()
        self._changed = trio.Event()
        self._turn = trio.Lock()

    def want(self, names: Collection[str], epoch: int) -> None:
        """A new `epoch` means that the neighbours may have the partner's hardware address."""
        if (names, epoch) != (self._wanted, self._epoch):
            self._wanted, self._epoch = names, epoch
            self.announce_again()

    def announce_again(self) -> None:
        self._announce_until = monotonic() + _ANNOUNCING_SECONDS
        self._news.set()

    def knows(self, address: str) -> bool:
        return address in self._addresses.values() or address in self._towards_iocs.values()

    def may_have_circuit(self, end: Address, gateway_port: int) -> bool:
        if end.host in self._addresses.values():
            return end.port == gateway_port
        return end.host in self._towards_iocs.values()

    def holds(self, address: str) -> bool:
        return address in self._devices

    def device_of(self, address: str) -> str:
        return self._devices.get(address, "")

    def announce(self, address: str) -> None:
        """Out of turn, when clients are about to answer: the first announcement may be lost."""
        if self._link and self.holds(address):
            with contextlib.suppress(OSError):
                packets.announce(self._link, self._devices[address], address)

    def warn(self, topic: str, *texts: str) -> None:
        """They replace the earlier warnings on that topic. An empty text is none."""
        if (warnings := tuple(filter(None, texts))) != self._warnings.get(topic, ()):
            self._warnings[topic] = warnings
            self.on_change()

    async def await_change(self) -> None:
        await self._changed.wait()

    async def await_address(self, address: str, is_held: bool = True) -> None:
        while self.holds(address) != is_held:
            await self._changed.wait()

    def condition(self) -> Condition:
        if self._fault:
            return Condition(down=True, faults=(self._fault,), unchecked=self._fault is _UNCHECKED)
        return Condition(warnings=sum(self._warnings.values(), ()))

    async def run(self) -> NoReturn:
        while True:
            self._news = trio.Event()
            await self.apply()
            with trio.move_on_after(_RENEW_SECONDS):
                await self._news.wait()

    async def apply(self) -> None:
        async with self._turn:
            wanted, fault = tuple(name for name in self._addresses if name in self._wanted), ""
            try:
                devices, warning = await trio.to_thread.run_sync(self._set, wanted)
            except OSError as error:
                wanted, devices, warning = (), {}, ""
                fault = f"cannot set the service addresses: {_explained(error)}"
            self.warn("ioc_service", warning)
            if (wanted, devices, fault) != (self.held, self._devices, self._fault):
                self.held, self._devices, self._fault = wanted, devices, fault
                listed = " ".join(devices) or "none"
                log.log(logging.ERROR if fault else logging.INFO, fault or f"addresses: {listed}")
                self._changed.set()
                self._changed = trio.Event()
                self.on_change()

    def _set(self, wanted: Collection[str]) -> tuple[dict[str, str], str]:
        """Returns the addresses that are now on the host, with their devices, and a warning."""
        if (interface := interface_of(self._public)) is None:
            raise OSError(errno.EADDRNOTAVAIL, f"no interface has {self._public}")
        # Opened even with nothing to send, so that a missing privilege shows before it matters.
        # It is kept, because closing it takes 10 ms, for which a move would pause.
        if self._link is None:
            self._link = packets.arp_socket()
        devices, warning = {}, ""
        for name in sorted(self._addresses, key=lambda it: (it in wanted) == (it in self.held)):
            places = {}
            if address := self._towards_iocs.get(name):
                if towards_iocs := interface_towards(address):
                    places[address] = towards_iocs.device
                else:
                    warning = f"no interface is on the subnet of ioc_service {address}; correct it"
            places[self._addresses[name]] = interface.device
            for address, device in places.items():
                if name in wanted:
                    _add_or_renew(socket.if_nametoindex(device), address, self._lifetime)
                    devices[address] = device
                    if monotonic() < self._announce_until:
                        packets.announce(self._link, device, address)
                elif name in self.held or self._fault:
                    _remove(socket.if_nametoindex(device), address)
        return {it: devices[it] for it in sorted(devices)}, warning


def _add_or_renew(device: int, address: str, seconds: int) -> None:
    lifetimes = netlink.attribute(netlink.IFA_CACHEINFO, _LIFETIMES.pack(seconds, seconds))
    flags = netlink.CREATE | netlink.REPLACE
    netlink.ask_routing(netlink.RTM_NEWADDR, flags, _which(device, address) + lifetimes)


def _remove(device: int, address: str) -> None:
    try:
        netlink.ask_routing(netlink.RTM_DELADDR, 0, _which(device, address))
    except OSError as error:
        if error.errno != errno.EADDRNOTAVAIL:
            raise


def _which(device: int, address: str) -> bytes:
    """As a /32 it adds no route, and is never the source of the host's other traffic."""
    packed = socket.inet_aton(address)
    return (
        netlink.IFADDRMSG.pack(socket.AF_INET, 32, device)
        + netlink.attribute(netlink.IFA_ADDRESS, packed)
        + netlink.attribute(netlink.IFA_LOCAL, packed)
    )


def _explained(error: OSError) -> str:
    if error.errno == errno.EPERM:
        return "give rmt-driver CAP_NET_ADMIN and CAP_NET_RAW"
    return str(error.strerror)
