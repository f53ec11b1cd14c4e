"""Reads a datagram of searches, and counts at once those that are known to be refused."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.gateway.relay.octets import text, u16, u32

if TYPE_CHECKING:
    from typing import Any

_SEARCH, _VERSION = wire.Command.SEARCH, wire.Command.VERSION
_LONGEST_NAME = wire.MAX_NAME + 1


class TallyRecord:
    """The unanswered searches for one name. See `Tally` in `downstream/unserved.py`."""

    __slots__ = ("first_asker", "later_askers", "refused_by", "searches")

    def __init__(self, asker: str) -> None:
        self.searches = 1
        # Most names have one asker, and so no table.
        self.first_asker = asker
        self.later_askers: dict[str, int] | None = None
        # The edition of the pvlist that refuses the name to every host, if one is known to.
        self.refused_by: object = None


class SearchRecord:
    """A client's search over UDP. One that is repeated is equal, though its sequence is not."""

    __slots__ = ("answers", "client", "name", "port", "search_id", "sequence", "sock")

    def __init__(
        self,
        answers: Any,
        sock: Any,
        port: int,
        client: Any,
        search_id: int,
        name: bytes,
        sequence: int,
    ) -> None:
        self.answers, self.sock, self.port, self.client = answers, sock, port, client
        self.search_id, self.name, self.sequence = search_id, name, sequence

    def __hash__(self) -> int:
        return hash(self.name) ^ hash(self.client) ^ hash(self.search_id)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SearchRecord) and self.identity() == other.identity()

    def identity(self) -> tuple[Any, ...]:
        return self.sock, self.client, self.search_id, self.name


def scan(datagram: bytes) -> tuple[int, int, int]:
    """Checks its framing. Returns the last two fields of its version, and its count of searches."""
    position, length = 0, len(datagram)
    sequence = tag = count = 0
    while position + 16 <= length:
        command = u16(datagram, position)
        if command == _VERSION:
            sequence, tag = u32(datagram, position + 8), u32(datagram, position + 12)
        count += command == _SEARCH
        position += 16 + u16(datagram, position + 2)
    if position != length:
        part = "header" if position < length else "payload"
        raise wire.ProtocolError(f"the datagram ends inside a {part}")
    return sequence, tag, count


def sift(
    datagram: bytes, host: str, edition: object, tallies: dict[bytes, Any]
) -> list[tuple[int, bytes]]:
    """The id and name of each search in a datagram that has been scanned.

    It leaves out, and counts, the names that this edition of the pvlist has refused to every host.
    """
    position, searches = 0, []
    while position < len(datagram):
        start = position + 16
        position = start + u16(datagram, position + 2)
        if u16(datagram, start - 16) == _SEARCH:
            name = text(datagram, start, min(position, start + _LONGEST_NAME))
            tally = tallies.get(name)
            if tally is not None and tally.refused_by is edition and tally.first_asker == host:
                tally.searches += 1
            else:
                searches.append((u32(datagram, start - 4), name))
    return searches
