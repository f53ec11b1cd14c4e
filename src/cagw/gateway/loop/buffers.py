"""Buffers for large arrays. A fresh one costs more in page faults than it does to fill."""

import sys

_KEPT_BYTES, _KEPT_BUFFERS = 32 * 2**20, 32
_KEPT_SECONDS = 5.0


def _references(buffers: list[bytearray], index: int) -> int:
    return sys.getrefcount(buffers[index])


_UNUSED = _references([bytearray()], 0)


class Buffers:
    """One is used again when nothing refers to it any more, not even a view."""

    def __init__(self) -> None:
        self._kept: list[bytearray] = []
        self._drop_at = 0.0

    def sweep(self, now: float) -> None:
        """Those that only a burst needed are not kept for ever."""
        if now >= self._drop_at:
            self._drop_at = now + _KEPT_SECONDS
            self._kept.clear()

    def take(self, size: int) -> bytearray:
        """It may hold an earlier array."""
        kept = self._kept
        for index in range(len(kept)):
            if len(kept[index]) == size and _references(kept, index) == _UNUSED:
                return kept[index]
        kept.append(buffer := bytearray(size))
        while len(kept) > _KEPT_BUFFERS or sum(map(len, kept)) > _KEPT_BYTES:
            del kept[0]
        return buffer
