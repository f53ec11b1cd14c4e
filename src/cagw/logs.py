"""Logging to standard error, at a rate that no peer can raise."""

import logging
from dataclasses import dataclass

WINDOW_SECONDS = 10.0
LINES_PER_WINDOW = 50
QUOTED_CHARACTERS = 120


@dataclass(slots=True)
class _Window:
    start: float
    lines: int = 0


class Throttle(logging.Filter):
    """Limits each kind of line, and says on the next one how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        window = self._windows.setdefault((record.pathname, record.lineno), _Window(record.created))
        if abs(record.created - window.start) >= WINDOW_SECONDS:
            if (dropped := window.lines - LINES_PER_WINDOW) > 0:
                record.msg = f"{record.msg} ({dropped} more lines of this kind were left out)"
            window.start, window.lines = record.created, 0
        window.lines += 1
        return window.lines <= LINES_PER_WINDOW


def configure(program: str) -> None:
    handler = logging.StreamHandler()
    handler.addFilter(Throttle())
    layout = f"%(asctime)s {program} %(levelname)s %(message)s"
    logging.basicConfig(level=logging.INFO, format=layout, handlers=[handler])


def quoted(text: bytes) -> str:
    """A peer's bytes as one short line without control characters."""
    shown = ascii(text[:QUOTED_CHARACTERS].decode("latin-1"))
    return shown + "..." if len(text) > QUOTED_CHARACTERS else shown
