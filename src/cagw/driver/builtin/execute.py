"""Runs one command, without a shell, within a time limit."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from cagw.system.logs import QUOTED_CHARACTERS, quoted

MAX_OUTPUT_BYTES = 4 * 2**20


class CommandError(Exception):
    pass


def execute(
    arguments: Sequence[str],
    seconds: float,
    folder: Path | None = None,
    variables: Mapping[str, str] | None = None,
) -> str:
    """Returns the end of its output."""
    try:
        # A file, because a daemon that the command starts would hold a pipe open.
        with tempfile.TemporaryFile() as file:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**os.environ, **(variables or {})},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
            _wait(process, seconds)
            start = max(os.fstat(file.fileno()).st_size - MAX_OUTPUT_BYTES, 0)
            output = os.pread(file.fileno(), MAX_OUTPUT_BYTES, start)
    except OSError as error:
        raise CommandError(f"cannot run {arguments[0]}: {error.strerror}") from None
    if process.returncode:
        tail = output.strip()[-QUOTED_CHARACTERS:]
        raise CommandError(
            f"exited with {process.returncode}" + (f": {quoted(tail)}" if tail else "")
        )
    return output.decode(errors="replace")


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> None:
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGKILL)
            process.wait(1)
        raise CommandError(f"took over {seconds:g} s and was killed") from None


def find_program(name: str) -> str | None:
    # An unprivileged user's PATH often lacks these.
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")
