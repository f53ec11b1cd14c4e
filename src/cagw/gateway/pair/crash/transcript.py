"""The partner's copy of a stream's output, from the first byte that its peer may lack. No I/O."""

from collections import deque
from dataclasses import dataclass, field


@dataclass(slots=True)
class Blob:
    """A large payload. It comes in pieces, and only once however many clients get it."""

    size: int
    pieces: list[bytes] = field(default_factory=list)
    filled: int = 0
    # No more pieces will come.
    is_closed: bool = False

    def __len__(self) -> int:
        return self.size

    def add(self, piece: bytes) -> None:
        self.pieces.append(piece)
        self.filled += len(piece)


class Transcript:
    """Its parts stand without a gap from `start` to `end`. Output after a gap begins it anew."""

    def __init__(self, position: int) -> None:
        self.start = self.end = self.acknowledged = position
        self._parts: deque[bytes | Blob] = deque()

    def add(self, position: int, part: bytes | Blob) -> None:
        if position != self.end:
            self.start = position
            self._parts.clear()
        self._parts.append(part)
        self.end = position + len(part)

    def trim(self, acknowledged: int) -> None:
        self.acknowledged = acknowledged
        while self._parts and self.start + len(self._parts[0]) <= acknowledged:
            self.start += len(self._parts.popleft())

    def known(self) -> range:
        """The positions between which all the bytes have come, after any blob that was given up.

        The old node holds back what lies between that and `end`.
        """
        start = position = self.start
        stop = None
        for part in self._parts:
            if isinstance(part, Blob) and part.filled < part.size:
                if part.is_closed:
                    start, stop = position + part.size, None
                elif stop is None:
                    stop = position
            position += len(part)
        return range(start, (position if stop is None else stop) + 1)

    def between(self, start: int, end: int) -> bytes:
        found, position = [], self.start
        for part in self._parts:
            if position < end and position + len(part) > start:
                data = b"".join(part.pieces) if isinstance(part, Blob) else part
                found.append(data[max(start - position, 0) : end - position])
            position += len(part)
        return b"".join(found)
