"""What one worker keeps of its partner's circuits, from the frames of `records.py`. No I/O."""

import math
import socket
import struct
from collections import deque
from collections.abc import Iterator, Sequence

from cagw.ca.addresses import Address
from cagw.ca.wire import ProtocolError
from cagw.gateway.pair.crash.records import (
    ADDRESSES,
    COUNT,
    NUMBER,
    PAIR,
    RECORD,
    TIME,
    Circuit,
    Op,
    Snapshot,
    WriterSnapshot,
)
from cagw.gateway.pair.crash.replica import Replica, WriterReplica
from cagw.gateway.pair.crash.transcript import Blob, Transcript
from cagw.gateway.pair.crash.verdict import Ledger

MAX_CIRCUITS, _MAX_NEW_NAMES = 100_000, 1_000_000
_OUTPUT = int(Op.OUTPUT)
_OF_REPLICAS = {Op.REQUEST, Op.REPLY, Op.MARK, Op.SETTLED, Op.UNTOLD, Op.WAITING, Op.DEQUEUED}
# A node that loses its address closes the circuits on it, and the clients may not have heard.
_REMEMBER_CLOSED = 15.0
# A client that is further behind than this is reset, unless its transcript has what it lacks.
_REMEMBER_ENDS, _MAX_ENDS_BYTES = 2.0, 8 * 2**20


class Journal:
    """What this node knows of its partner's circuits.

    Only an open circuit has a replica, and only a circuit with a replica can be resumed. A frame
    that cannot be read drops every replica, because any of them may have missed a record.
    """

    def __init__(self) -> None:
        # Until when it may be used. None while the partner speaks format version 1, which sets
        # none.
        self.deadline: float | None = None
        # A frame has wanted an answer, and one has had requests or pieces. The reader resets these.
        self.wants_answer = self.is_pressing = False
        # The names of the channels that have lately appeared, each with its client's host.
        self.new_names = deque[tuple[bytes, str]](maxlen=_MAX_NEW_NAMES)
        self._open: dict[int, Circuit] = {}
        self._replicas: dict[int, Replica] = {}
        self._writers: dict[int, tuple[Replica, WriterReplica]] = {}
        # Of the replicas and their write circuits.
        self._transcripts: dict[int, Transcript] = {}
        self._blobs: dict[int, Blob] = {}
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
        self._drop_replicas()
        for table in (self._open, self._blobs, self._ends, self._floors):
            table.clear()
        self._ends_bytes, self.deadline = 0, None

    def note_closed(self, circuits: Sequence[Circuit], now: float) -> None:
        for circuit in circuits:
            self._closed.pop(circuit, None)
            self._closed[circuit] = now

    def apply(self, data: bytes, now: float) -> list[Circuit]:
        """Returns the circuits that it has opened. Raises ValueError for a bad frame."""
        news: list[Circuit] = []
        unpack = RECORD.unpack_from
        try:
            position = COUNT.size + COUNT.unpack_from(data)[0] * PAIR.size
            if position > len(data):
                raise ValueError("a frame of the journal is cut short")
            if position > COUNT.size:
                self._ends.append((now, data[COUNT.size : position]))
                self._ends_bytes += position - COUNT.size
            while position < len(data):
                op, number, size = unpack(data, position)
                position += RECORD.size + size
                if op == _OUTPUT:
                    start = position - size
                    if transcript := self._transcripts.get(number):
                        (at,) = NUMBER.unpack_from(data, start)
                        transcript.add(at, data[start + NUMBER.size : position])
                elif op in _OF_REPLICAS and (replica := self._replicas.get(number)):
                    replica.take(op, data[position - size : position])
                    self.is_pressing = True
                    if replica.new_names:
                        self._note_names(number, replica)
                elif op and (item := self._take(op, number, data[position - size : position], now)):
                    news.append(item)
        except (struct.error, ProtocolError, ValueError) as error:
            self._drop_replicas()
            raise ValueError(f"the journal cannot be read: {error}") from None
        return news

    def prune(self, now: float) -> None:
        """Call it now and then while frames come."""
        ends = self._ends
        while ends and (ends[0][0] < now - _REMEMBER_ENDS or self._ends_bytes > _MAX_ENDS_BYTES):
            data = ends.popleft()[1]
            self._ends_bytes -= len(data)
            self._floors.update(PAIR.iter_unpack(data))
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
            for number, position in PAIR.iter_unpack(data):
                if number in boundaries and position > self._replicas[number].floor:
                    boundaries[number].add(position)
        for number in numbers:
            client, replica = self._open.pop(number).client, self._drop_replica(number)
            ledger = replica and replica.ledger(boundaries[number], self.deadline)
            yield client, (replica, ledger) if replica and ledger else None

    def take_closed(self, address: str) -> list[Address]:
        """Those that may not know that they have been closed."""
        found = [circuit for circuit in self._closed if circuit.address == address]
        for circuit in found:
            del self._closed[circuit]
        return [circuit.client for circuit in found]

    def _take(self, op: int, number: int, data: bytes, now: float) -> Circuit | None:
        if op == Op.OPEN and len(self._open) < MAX_CIRCUITS:
            address, host, port = ADDRESSES.unpack(data)
            client = Address(socket.inet_ntoa(host), port)
            self._open[number] = Circuit(socket.inet_ntoa(address), client)
            return self._open[number]
        if op == Op.SNAPSHOT and number in self._open:
            self._drop_replica(number)
            replica = self._replicas[number] = Replica(Snapshot.model_validate_json(data), now)
            self._transcripts[number] = replica.transcript
            self._note_names(number, replica)
        elif op in (Op.CLOSE, Op.EXPOSE):
            self._drop_replica(number)
            self._drop_writer(number)
            if op == Op.CLOSE and number in self._open:
                self.note_closed([self._open.pop(number)], now)
        elif op == Op.WRITER:
            self._add_writer(number, WriterSnapshot.model_validate_json(data), now)
        elif op == Op.DEADLINE:
            (deadline,) = TIME.unpack(data)
            self.deadline, self.wants_answer = -math.inf if math.isnan(deadline) else deadline, True
        elif Op.OUTPUT_BLOB <= op <= Op.FORGET:
            self._take_output(op, number, data)
        elif number in self._writers:
            self._writers[number][1].take(op, data)
        return None

    def _note_names(self, number: int, replica: Replica) -> None:
        self.new_names += [(name, self._open[number].client.host) for name in replica.new_names]
        replica.new_names.clear()

    def _take_output(self, op: int, number: int, data: bytes) -> None:
        if op == Op.BLOB:
            self._blobs[number] = Blob(NUMBER.unpack(data)[0] % 2**32)
        elif op == Op.PIECE:
            self._blob(number).add(data)
            self.is_pressing = True
        elif op == Op.FORGET:
            self._blob(number).is_closed = True
            del self._blobs[number]
        elif transcript := self._transcripts.get(number):
            if op == Op.ACKNOWLEDGED:
                transcript.trim(*NUMBER.unpack(data))
            else:
                position, blob = PAIR.unpack(data)
                transcript.add(position, self._blob(blob))

    def _blob(self, number: int) -> Blob:
        if number not in self._blobs:
            raise ValueError(f"it names an unknown blob, {number}")
        return self._blobs[number]

    def _add_writer(self, number: int, snapshot: WriterSnapshot, now: float) -> None:
        self._drop_writer(number)
        if replica := self._replicas.get(snapshot.client):
            writer = replica.writers[number] = WriterReplica(snapshot, now)
            self._writers[number], self._transcripts[number] = (replica, writer), writer.transcript

    def _drop_writer(self, number: int) -> None:
        if number in self._writers:
            del self._writers.pop(number)[0].writers[number]
            self._transcripts.pop(number, None)

    def _drop_replica(self, number: int) -> Replica | None:
        """The replica keeps its write circuits."""
        if replica := self._replicas.pop(number, None):
            for each in (number, *replica.writers):
                self._writers.pop(each, None)
                self._transcripts.pop(each, None)
        return replica

    def _drop_replicas(self) -> None:
        for table in (self._replicas, self._writers, self._transcripts):
            table.clear()
