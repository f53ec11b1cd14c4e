"""How a command shows its progress, and its failure."""

import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cagw.errors import UserError
from cagw.system import logs, systemd


@contextmanager
def reporting(program: str) -> Iterator[None]:
    error: BaseException | None = None
    try:
        try:
            yield
        except* UserError as group:
            # Before Python 3.11.4, an exit from within this clause would end in a traceback.
            error = group
    except KeyboardInterrupt:
        sys.exit(130)
    if error is None:
        return
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if systemd.is_journal(2):
        print(logs.for_journal(str(error), logging.ERROR), file=sys.stderr)
    else:
        for line in str(error).splitlines():
            print(f"{program}: {line}", file=sys.stderr)
    sys.exit(1)


def show_progress(text: str, is_final: bool) -> None:
    """A terminal shows each step in one line that is rewritten. A log gets the outcomes."""
    if sys.stderr.isatty():
        shown = text + "\n" if is_final else text[: shutil.get_terminal_size().columns - 1]
        print(f"\r\x1b[K{shown}", end="", file=sys.stderr, flush=True)
    elif is_final:
        print(text, file=sys.stderr, flush=True)
