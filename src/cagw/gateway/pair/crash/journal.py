"""What one worker tells the other of its circuits, and what the other keeps. No I/O.

A frame is a count, that many pairs of a circuit's number and where its output now ends, and then
records: an operation, a circuit's number, a length, and that many bytes.
"""

import socket
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from cagw.ca.addresses import Address
from cagw.ca.wire import ProtocolError
from cagw.gateway.pair.crash.replica import Replica, Snapshot
from cagw.gateway.pair.crash.verdict import Ledger

MAX_CIRCUITS = 100_000
# A node that loses its address closes the circuits on it, and the clients may not have heard.
_REMEMBER_CLOSED = 15.0
# A client that is further behind than this is reset.
_REMEMBER_ENDS, _MAX_ENDS_BYTES = 2.0, 8 * 2**20

_COUNT = struct.Struct(">I")
_RECORD = struct.Struct(">BQI")
_PAIR = struct.Struct(">QQ")
_ADDRESSES = struct.Struct(">4s4sH")


class Op(IntEnum):
    PADDING = 0
    OPEN = 1  # its addresses
    CLOSE = 2
    SNAPSHOT = 3  # it is protected from here on
    EXPOSE = 4  # and no longer
    REQUEST = 5  # without the value of a write
    REPLY = 6  # any message but an event, without the value of a read
    MARK = 7  # where those end in the two streams
    SETTLED = 8  # the IOCs have every write so far


class Circuit(NamedTuple):
    address: str
    client: Address

    def packed(self) -> bytes:
        host, port = self.client
        return _ADDRESSES.pack(socket.inet_aton(self.address), socket.inet_aton(host), port)


def record(op: Op, number: int, data: bytes = b"") -> bytes:
    return _RECORD.pack(op, number, len(data)) + data


def mark(number: int, consumed: int, produced: int) -> bytes:
    return record(Op.MARK, number, _PAIR.pack(consumed, produced))


def frame(ends: Sequence[int], records: Sequence[bytes]) -> bytes:
    """`ends` has numbers and positions in turn."""
    return struct.pack(f">I{len(ends)}Q", len(ends) // 2, *ends) + b"".join(records)


class Journal:
    """What this node knows of its partner's circuits.

    Only an open circuit has a replica, and only a circuit with a replica can be resumed. A frame
    that cannot be read drops every replica, because any of them may have missed a record.
    """

    def __init__(self) -> None:
        self._open: dict[int, Circuit] = {}
        self._replicas: dict[int, Replica] = {}
        self._closed: dict[Circuit, float] = {}
        # Nearly every frame has only ends, so they are kept as they came until they are needed.
        self._ends: deque[tuple[float, bytes]] = deque()
        self._ends_bytes = 0
        self._floors: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._open)

    def replicas(self) -> list[tuple[Circuit, Replica]]:
        return [(self._open[number], replica) for number, replica in self._replicas.items()]

    def start_afresh(self, now: float) -> None:
        self.note_closed(list(self._open.values()), now)
        for table in (self._open, self._replicas, self._ends, self._floors):
            table.clear()
        self._ends_bytes = 0

    def note_closed(self, circuits: Sequence[Circuit], now: float) -> None:
        for circuit in circuits:
            self._closed.pop(circuit, None)
            self._closed[circuit] = now

    def apply(self, data: bytes, now: float) -> list[tuple[Op, Circuit]]:
        """Returns what it has opened, or begun to protect. Raises ValueError for a bad frame."""
        news: list[tuple[Op, Circuit]] = []
        try:
            position = _COUNT.size + _COUNT.unpack_from(data)[0] * _PAIR.size
            if position > len(data):
                raise ValueError("a frame of the journal is cut short")
            if position > _COUNT.size:
                self._ends.append((now, data[_COUNT.size : position]))
                self._ends_bytes += position - _COUNT.size
            while position < len(data):
                op, number, size = _RECORD.unpack_from(data, position)
                position += _RECORD.size + size
                if op and (item := self._take(op, number, data[position - size : position], now)):
                    news.append(item)
        except (struct.error, ProtocolError, ValueError) as error:
            self._replicas.clear()
            raise ValueError(f"the journal cannot be read: {error}") from None
        return news

    def prune(self, now: float) -> None:
        """Call it now and then while frames come."""
        ends = self._ends
        while ends and (ends[0][0] < now - _REMEMBER_ENDS or self._ends_bytes > _MAX_ENDS_BYTES):
            data = ends.popleft()[1]
            self._ends_bytes -= len(data)
            self._floors.update(_PAIR.iter_unpack(data))
        for number, position in self._floors.items():
            if replica := self._replicas.get(number):
                replica.raise_floor(position)
        self._floors.clear()
        while self._closed:
            circuit, closed_at = next(iter(self._closed.items()))
            if now - closed_at < _REMEMBER_CLOSED and len(self._closed) <= MAX_CIRCUITS:
                break
            del self._closed[circuit]

    def take_open(self, address: str) -> Iterator[tuple[Address, tuple[Replica, Ledger] | None]]:
        """The clients that wait for data from this address, which are then forgotten."""
        numbers = [number for number, circuit in self._open.items() if circuit.address == address]
        boundaries = {it: {self._replicas[it].floor} for it in numbers if it in self._replicas}
        for _, data in self._ends if boundaries else ():
            for number, position in _PAIR.iter_unpack(data):
                if number in boundaries and position > self._replicas[number].floor:
                    boundaries[number].add(position)
        for number in numbers:
            client, replica = self._open.pop(number).client, self._replicas.pop(number, None)
            yield client, (replica, _ledger(replica, boundaries[number])) if replica else None

    def take_closed(self, address: str) -> list[Address]:
        """Those that may not know that they have been closed."""
        found = [circuit for circuit in self._closed if circuit.address == address]
        for circuit in found:
            del self._closed[circuit]
        return [circuit.client for circuit in found]

    def _take(self, op: int, number: int, data: bytes, now: float) -> tuple[Op, Circuit] | None:
        if op == Op.OPEN and len(self._open) < MAX_CIRCUITS:
            address, host, port = _ADDRESSES.unpack(data)
            client = Address(socket.inet_ntoa(host), port)
            self._open[number] = Circuit(socket.inet_ntoa(address), client)
            return Op.OPEN, self._open[number]
        if op == Op.SNAPSHOT and number in self._open:
            self._replicas[number] = Replica(Snapshot.model_validate_json(data), now)
            return Op.SNAPSHOT, self._open[number]
        if op in (Op.CLOSE, Op.EXPOSE):
            self._replicas.pop(number, None)
            if op == Op.CLOSE and number in self._open:
                self.note_closed([self._open.pop(number)], now)
        elif replica := self._replicas.get(number):
            if op == Op.REQUEST:
                replica.on_request(data)
            elif op == Op.REPLY:
                replica.on_reply(data)
            elif op == Op.MARK:
                replica.mark(*_PAIR.unpack(data))
            elif op == Op.SETTLED:
                replica.is_unsettled = False
        return None


def _ledger(replica: Replica, boundaries: set[int]) -> Ledger:
    tcp, doubts = replica.tcp, (replica.is_unsettled, replica.is_confused)
    return Ledger(
        tcp.send_from,
        tcp.receive_from,
        boundaries,
        replica.consumed,
        *doubts,
        tcp.clock is not None,
    )
