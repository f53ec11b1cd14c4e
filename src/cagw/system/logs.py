"""Logging that never waits for its file, at a rate that no peer can raise."""

import contextlib
import logging
import os
import re
import syslog
from dataclasses import dataclass
from pathlib import Path

from cagw.system import systemd
from cagw.system.line_writer import LineWriter, check_writable, open_to_append

WINDOW_SECONDS = 10.0
LINES_PER_WINDOW = 50
MAX_WAITING_LINES = 10_000
QUOTED_CHARACTERS = 120
# The level of a line for each PV.
DETAIL = 5

_PRIORITIES = (
    (logging.ERROR, syslog.LOG_ERR),
    (logging.WARNING, syslog.LOG_WARNING),
    (logging.INFO, syslog.LOG_INFO),
)
_UNSAFE = re.compile(rb"[^!-~]|\\")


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
        if record.levelno < logging.INFO:  # these have been asked for
            return True
        window = self._windows.setdefault((record.pathname, record.lineno), _Window(record.created))
        if abs(record.created - window.start) >= WINDOW_SECONDS:
            if (dropped := window.lines - LINES_PER_WINDOW) > 0:
                record.msg = f"{record.msg} ({dropped} more lines of this kind were left out)"
            window.start, window.lines = record.created, 0
        window.lines += 1
        return window.lines <= LINES_PER_WINDOW


class _JournalFormat(logging.Formatter):
    """The journal adds the time and the program, and takes each line's level from its start."""

    def format(self, record: logging.LogRecord) -> str:
        return for_journal(super().format(record), record.levelno)


def for_journal(text: str, level: int) -> str:
    priority = next((it for least, it in _PRIORITIES if level >= least), syslog.LOG_DEBUG)
    return "\n".join(f"<{priority}>{line}" for line in text.split("\n"))


class _Output(logging.Handler):
    """Hands each line to a `LineWriter`, so that no caller ever waits for the log."""

    def __init__(self, path: Path | None, most_lines: int) -> None:
        super().__init__()
        self.path = path
        self.has_terminal = True
        self.writer = LineWriter(self._open, most_lines, "the log")

    def emit(self, record: logging.LogRecord) -> None:
        self.writer.write(self.format(record))

    def _open(self) -> int:
        if self.path is None:
            return os.dup(2)
        descriptor = open_to_append(self.path)
        if not self.has_terminal:
            _redirect(descriptor)
        return descriptor


def _redirect(descriptor: int) -> None:
    for standard in (1, 2):
        os.dup2(descriptor, standard)


def _outputs() -> list[_Output]:
    return [handler for handler in logging.root.handlers if isinstance(handler, _Output)]


def configure(
    program: str, path: Path | None = None, debug: int = 0, most_lines: int = MAX_WAITING_LINES
) -> None:
    if path:
        check_writable("-log", path)
    handler = _Output(path, most_lines)
    handler.addFilter(Throttle())
    if path is None and systemd.is_journal(2):
        handler.setFormatter(_JournalFormat())
    level = logging.INFO if debug < 1 else logging.DEBUG if debug < 50 else DETAIL
    layout = f"%(asctime)s {program} %(levelname)s %(message)s"
    logging.addLevelName(DETAIL, "DETAIL")
    logging.basicConfig(level=level, format=layout, handlers=[handler])


def leave_terminal() -> None:
    """From now on a log file also gets standard output and error. Until now the user did."""
    for output in _outputs():
        if output.path:
            output.has_terminal = False
            with contextlib.suppress(OSError):
                descriptor = open_to_append(output.path, os.O_NONBLOCK)
                _redirect(descriptor)
                os.close(descriptor)


def reopen() -> None:
    for output in _outputs():
        output.writer.reopen()


def drain() -> None:
    for output in _outputs():
        output.writer.drain(1.0)


def dropped_lines() -> int:
    return sum(output.writer.dropped for output in _outputs())


def as_word(text: bytes) -> str:
    """A peer's bytes as one field of a line: no space, and no control character."""
    return _UNSAFE.sub(lambda found: b"\\x%02x" % found[0][0], text).decode() or "Unknown"


def quoted(text: bytes) -> str:
    """A peer's bytes as one short line without control characters."""
    shown = ascii(text[:QUOTED_CHARACTERS].decode("latin-1"))
    return shown + "..." if len(text) > QUOTED_CHARACTERS else shown
