"""Hosts as policy files name them: by address, by subnet, or by a name that was looked up."""

from collections.abc import Collection, Iterable, Mapping
from ipaddress import IPv4Address, IPv4Network

from cagw.host_names import is_name, is_numeric

Resolved = Mapping[str, Collection[str]]


class HostSet:
    def __init__(self, entries: Iterable[str]) -> None:
        """Raises ValueError for an entry that is no host."""
        self.entries = tuple(entries)
        self.names: list[str] = []
        self._addresses: set[str] = set()
        self._networks: list[IPv4Network] = []
        for entry in self.entries:
            if "/" in entry:
                try:
                    self._networks.append(IPv4Network(entry, strict=False))
                except ValueError:
                    raise ValueError(f"{entry!a} is no subnet; write it as 192.0.2.0/24") from None
            elif is_numeric(entry):
                self._addresses.add(entry)
            elif is_name(entry):
                self.names.append(entry)
            else:
                raise ValueError(f"{entry!a} is no host name, IPv4 address or subnet")

    def holds(self, address: str, resolved: Resolved) -> bool:
        return (
            address in self._addresses
            or any(address in resolved.get(name, ()) for name in self.names)
            or any(address and IPv4Address(address) in network for network in self._networks)
        )
