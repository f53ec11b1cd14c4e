"""Hosts as policy files name them: by address, by subnet, or by a name that was looked up."""

import re
from collections.abc import Collection, Iterable, Mapping
from ipaddress import IPv4Address, IPv4Network

from cagw.system.host_names import dotted_address, is_name

# A name that does not exist has no addresses. None is for one of which DNS has yet to say anything.
Resolved = Mapping[str, Collection[str] | None]

# The C++ gateway reads a host as an entry of an address list, and ignores its port.
_PORT = re.compile(r":[0-9]{1,5}$")


class HostSet:
    """The hosts of one rule or group. It keeps names as names, and is given their addresses."""

    def __init__(self, entries: Iterable[str]) -> None:
        """Raises ValueError for an entry that is no host."""
        self.entries = tuple(entries)
        self.names: list[str] = []
        self._addresses: set[str] = set()
        self._networks: list[IPv4Network] = []
        for entry in self.entries:
            host = _PORT.sub("", entry)
            if "/" in entry:
                try:
                    self._networks.append(IPv4Network(entry, strict=False))
                except ValueError:
                    raise ValueError(
                        f"{entry!a} is not a subnet; write it as 192.0.2.0/24"
                    ) from None
            elif address := dotted_address(host):
                self._addresses.add(address)
            elif is_name(host):
                self.names.append(host)
            else:
                raise ValueError(f"{entry!a} is not a host name, IPv4 address or subnet")

    def may_hold(self, address: str, resolved: Resolved) -> bool:
        """For a rule that denies. A name whose addresses are unknown may be any client's."""
        return self.holds(address, resolved) or bool(self.unknown(resolved))

    def unknown(self, resolved: Resolved) -> list[str]:
        return [name for name in self.names if resolved.get(name, ()) is None]

    def holds(self, address: str, resolved: Resolved) -> bool:
        return (
            address in self._addresses
            or any(address in (resolved.get(name) or ()) for name in self.names)
            or any(address and IPv4Address(address) in network for network in self._networks)
        )
