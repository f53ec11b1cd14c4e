"""What one worker tells the other of its circuits, and what the other keeps. No I/O."""

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Address
from typing import NamedTuple

from cagw.rmt.messages import Model, Port

MAX_CIRCUITS = 100_000
PER_ENTRY = 2000
# A node that loses its address closes the circuits on it, and the clients may not have heard.
_REMEMBER_CLOSED = 15.0


class Circuit(NamedTuple):
    address: IPv4Address
    client: IPv4Address
    port: Port


class Entry(Model):
    """The first of a connection is `fresh`: whatever was known before has closed."""

    fresh: bool = False
    opened: Sequence[Circuit] = ()
    closed: Sequence[Circuit] = ()


def entries(changes: Mapping[Circuit, bool]) -> Iterator[Entry]:
    """Given whether each is now open. One at least, which shows that the link is alive."""
    opened = [circuit for circuit, is_open in changes.items() if is_open]
    closed = [circuit for circuit, is_open in changes.items() if not is_open]
    for start in range(0, max(len(opened), len(closed), 1), PER_ENTRY):
        part = slice(start, start + PER_ENTRY)
        yield Entry(opened=opened[part], closed=closed[part])


class Journal:
    def __init__(self) -> None:
        self._open: set[Circuit] = set()
        self._closed: dict[Circuit, float] = {}

    def __len__(self) -> int:
        return len(self._open)

    def apply(self, entry: Entry, now: float) -> None:
        for circuit in list(self._open) if entry.fresh else entry.closed:
            self._open.discard(circuit)
            self._closed.pop(circuit, None)
            self._closed[circuit] = now
        self._open.update(entry.opened[: max(MAX_CIRCUITS - len(self._open), 0)])
        expired: list[Circuit] = []
        for circuit, closed_at in self._closed.items():
            if (
                now - closed_at < _REMEMBER_CLOSED
                and len(self._closed) - len(expired) <= MAX_CIRCUITS
            ):
                break
            expired.append(circuit)
        for circuit in expired:
            del self._closed[circuit]

    def take(self, address: IPv4Address) -> list[Circuit]:
        """Those that may be waiting for data from this address, which are then forgotten."""
        found = [each for each in self._open | self._closed.keys() if each.address == address]
        for circuit in found:
            self._open.discard(circuit)
            self._closed.pop(circuit, None)
        return found
