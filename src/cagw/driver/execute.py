"""Runs one command, without a shell, within a time limit."""

import contextlib
import os
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import trio

from cagw.logs import QUOTED_CHARACTERS, quoted


async def execute(
    arguments: Sequence[str], folder: Path, variables: Mapping[str, str], seconds: float
) -> str | None:
    """None on success, or else what went wrong."""
    try:
        # A file, because a daemon that the command starts would hold a pipe open.
        with tempfile.TemporaryFile() as output:
            process = await trio.lowlevel.open_process(
                arguments,
                cwd=folder,
                env={**os.environ, **variables},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            if not await _finishes(process, seconds):
                return f"took over {seconds:g} s and was killed"
            if process.returncode == 0:
                return None
            size = os.fstat(output.fileno()).st_size
            tail = os.pread(output.fileno(), QUOTED_CHARACTERS, max(size - QUOTED_CHARACTERS, 0))
    except OSError as error:
        return f"cannot run {arguments[0]}: {error.strerror}"
    return f"exited with {process.returncode}" + (f": {quoted(tail.strip())}" if tail else "")


async def _finishes(process: trio.Process, seconds: float) -> bool:
    try:
        with trio.move_on_after(seconds) as limit:
            await process.wait()
    finally:
        if process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            with trio.move_on_after(1, shield=True):
                await process.wait()
    return not limit.cancelled_caught
