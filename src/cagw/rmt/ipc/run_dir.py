"""A node's run directory, where each daemon claims its place."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cagw.errors import UserError


def pid_file(run_dir: Path, program: str) -> Path:
    """It outlasts a crash, and so shows that the program may have left something behind."""
    return run_dir / f"{program}.pid"


def fence_file(run_dir: Path) -> Path:
    """It exists while the firewall drops this node's search replies."""
    return run_dir / "fenced"


@contextmanager
def claim(run_dir: Path, program: str) -> Iterator[None]:
    path = pid_file(run_dir, program)
    try:
        run_dir.mkdir(mode=0o770, parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o640)
    except OSError as error:
        raise UserError(
            f"run_dir: cannot write {path}: {error.strerror}; "
            "create the folder for this user, or set run_dir to another"
        ) from None
    with os.fdopen(descriptor, "r+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"run_dir: {program} is already running in {run_dir} as process "
                f"{file.read(20).strip()}; stop it, or give each node on this host its own run_dir"
            ) from None
        file.truncate()
        print(os.getpid(), file=file, flush=True)
        yield
        path.unlink(missing_ok=True)
