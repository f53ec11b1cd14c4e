"""The journal's format. No I/O.

A frame is a count, that many pairs of a circuit's number and where its output now ends, and then
records: an operation, a circuit's number, a length, and that many bytes. A frame is applied whole
or not at all, and a reader passes over an operation that it does not know.
"""

import socket
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from cagw.ca.addresses import Address
from cagw.gateway.pair.circuits.circuit_state import CircuitState
from cagw.gateway.pair.writes.write_circuit import LinkState, WriterState
from cagw.rmt.ipc.model import Model
from cagw.rmt.ipc.tcp_state import TcpState

COUNT = struct.Struct(">I")
RECORD = struct.Struct(">BQI")
NUMBER, PAIR, TIME = struct.Struct(">Q"), struct.Struct(">QQ"), struct.Struct(">d")
ADDRESSES = struct.Struct(">4s4sH")
WRITER_MARK = struct.Struct(">5Q")
# The client's sid, and the fields of `LinkState`. A cid of 0 ends the link, and a sid of -1 is
# none.
LINK = struct.Struct(">IIqI")


class Op(IntEnum):
    PADDING = 0
    OPEN = 1  # its addresses
    CLOSE = 2
    SNAPSHOT = 3  # it is protected from here on
    EXPOSE = 4  # and no longer
    REQUEST = 5  # without the value of a write
    REPLY = 6  # any message but an event, without the value of a read
    MARK = 7  # where those end in the two streams
    SETTLED = 8  # the IOCs have every write so far that took a shared circuit
    # Format version 1 ends here.
    DEADLINE = 9  # until when the journal may be used, by the reader's clock; it wants an answer
    UNTOLD = 10  # a write is unsettled, and the client could not be told that it was lost
    OUTPUT = 11  # a position, and the bytes from there on
    OUTPUT_BLOB = 12  # a position, and the number of the blob that stands there
    ACKNOWLEDGED = 13  # the peer has the output up to this position
    # These three have the number of a blob in the place of a circuit's.
    BLOB = 14  # its size
    PIECE = 15  # its next bytes
    FORGET = 16  # it gets no more pieces, and is not referred to again
    WAITING = 17  # a serial number, and a whole write that waits for its write circuit
    DEQUEUED = 18  # the write of that serial number no longer waits
    # These three have the number of a write circuit.
    WRITER = 19  # its snapshot
    LINK = 20
    WRITER_MARK = 21  # where its two streams stand, and its counters


class Circuit(NamedTuple):
    address: str
    client: Address

    def packed(self) -> bytes:
        host, port = self.client
        return ADDRESSES.pack(socket.inet_aton(self.address), socket.inet_aton(host), port)


class Snapshot(Model):
    """Positions count the bytes of each stream. `tcp` has the sequence numbers of position 0."""

    tcp: TcpState
    state: CircuitState
    consumed: int
    produced: int
    # Some write is unsettled on a shared circuit. Format version 1 leaves that to `busy_routes`.
    is_untold: bool | None = None


class WriterSnapshot(Model):
    """Its output from `written` on follows as a record."""

    client: int
    tcp: TcpState
    state: WriterState
    consumed: int
    written: int
    acknowledged: int


def record(op: Op, number: int, data: bytes = b"") -> bytes:
    return RECORD.pack(op, number, len(data)) + data


def mark(number: int, consumed: int, produced: int) -> bytes:
    return record(Op.MARK, number, PAIR.pack(consumed, produced))


def link(sid: int, state: LinkState | None) -> bytes:
    cid, ioc_sid, put = state or (0, None, 0)
    return LINK.pack(sid, cid, -1 if ioc_sid is None else ioc_sid, put)


def frame(ends: Sequence[int], records: Sequence[bytes | bytearray | memoryview]) -> bytes:
    """`ends` has numbers and positions in turn."""
    return b"".join((struct.pack(f">I{len(ends)}Q", len(ends) // 2, *ends), *records))
