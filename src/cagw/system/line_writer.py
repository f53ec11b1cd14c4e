"""Writes lines from a thread of its own, so that a stalled disk or server stalls nothing else."""

import contextlib
import logging
import os
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from cagw.errors import UserError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


class LineWriter:
    """Lines wait while the destination fails. When too many do, new ones are dropped."""

    def __init__(
        self,
        open_: Callable[[], int],
        most_lines: int,
        destination: str,
        confirm: Callable[[int], None] = lambda descriptor: None,
    ) -> None:
        """`confirm` raises OSError if what has just been written was lost."""
        self._confirm = confirm
        self.dropped = 0
        self._open = open_
        self._most_lines = most_lines
        self._name = destination
        self._descriptor: int | None = None
        self._must_reopen = False
        self._lines: deque[bytes] = deque()
        self._changed = threading.Condition()
        threading.Thread(target=self._run, daemon=True).start()

    def write(self, line: str) -> None:
        with self._changed:
            if len(self._lines) < self._most_lines:
                self._lines.append(line.encode(errors="backslashreplace") + b"\n")
                self._changed.notify_all()
            else:
                self.dropped += 1

    def reopen(self) -> None:
        self._must_reopen = True

    def drain(self, seconds: float) -> int:
        """Wait for what was written so far. Returns how many lines are still waiting."""
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, seconds)
            return len(self._lines)

    def _run(self) -> None:
        failing, told = False, 0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                batch = b"".join(self._lines)
            try:
                written = os.write(descriptor := self._destination(), batch)
                self._confirm(descriptor)
            except OSError as error:
                if not failing:
                    log.warning("cannot write to %s: %s; lines will wait", self._name, error)
                failing = self._must_reopen = True
                time.sleep(_RETRY_SECONDS)
                continue
            failing = False
            with self._changed:
                while written and written >= len(self._lines[0]):
                    written -= len(self._lines.popleft())
                if written:
                    self._lines[0] = self._lines[0][written:]
                self._changed.notify_all()
            if lost := self.dropped - told:
                told += lost
                log.warning("%s: %d lines were dropped (-max_log_lines)", self._name, lost)

    def _destination(self) -> int:
        if self._descriptor is not None and self._must_reopen:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None
        if self._descriptor is None:
            self._must_reopen = False
            self._descriptor = self._open()
        return self._descriptor


def open_to_append(path: Path, flags: int = 0) -> int:
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | flags, 0o666)


def check_writable(flag: str, path: Path) -> None:
    """A pipe is left alone: its reader may be yet to come, or may take the close for the end."""
    with _refusing(flag, path):
        if not path.is_fifo():
            os.close(open_to_append(path))


def try_writing(flag: str, path: Path, anew: bool = False) -> None:
    """Likewise, but no file is left behind. With `anew`, one that is there now does not count."""
    with _refusing(flag, path):
        try:
            if not anew:
                if not path.is_fifo():
                    os.close(os.open(path, os.O_WRONLY | os.O_APPEND))
                return
        except FileNotFoundError:
            pass
        tempfile.TemporaryFile(dir=path.resolve().parent).close()


@contextlib.contextmanager
def _refusing(flag: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"{flag}: cannot write {path}: {error.strerror}; check the folder's permissions"
        ) from None
