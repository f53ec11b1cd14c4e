"""A moving circuit's unparsed input and unsent output, where those are large.

No client is served while circuits cross, and one that is behind with its arrays has megabytes.
These follow when the address has arrived, and only their own circuit waits for them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.pair.move.move_link import Piece, TailSize

# A circuit is held for this until its tail has come.
TAIL = "tail"
# Up to this much crosses with the circuit.
SMALL_BYTES = 16 * 1024
# Other notes go between the pieces.
_PIECE_BYTES = 64 * 1024


@dataclass(slots=True)
class Tail:
    unparsed_input: bytes
    # Arrays are shared with the other circuits that wait for them.
    unsent_output: list[memoryview]

    @property
    def size(self) -> TailSize:
        return TailSize(len(self.unparsed_input), sum(map(len, self.unsent_output)))

    def pieces(self, circuit: int) -> Iterator[Piece]:
        for part in (memoryview(self.unparsed_input), *self.unsent_output):
            for start in range(0, len(part), _PIECE_BYTES):
                yield Piece(circuit=circuit, data=bytes(part[start : start + _PIECE_BYTES]))


class AwaitedTail:
    """Its circuit is held, and so neither reads nor sends, until the last piece has come."""

    def __init__(self, client: ClientCircuit, size: TailSize) -> None:
        self.client = client
        self._size = size
        self._data = bytearray()
        client.hold(TAIL)

    def add(self, data: bytes) -> bool:
        """True if that was the last piece."""
        self._data += data
        if len(self._data) < sum(self._size):
            return False
        whole, split = memoryview(self._data), self._size.unparsed_input
        self.client.preload(bytes(whole[:split]), bytes(whole[split:]))
        self.client.release(TAIL)
        return True
