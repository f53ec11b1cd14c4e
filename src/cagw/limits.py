"""Limits of the process."""

import contextlib
import fcntl
import os
import resource
from pathlib import Path

_READY_DESCRIPTORS = 16_384


def raise_descriptor_limit() -> None:
    """The usual soft limit, 1024, is for programs that use select()."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    # In a process that has threads, each doubling of the kernel's table stops it for 10 to 20 ms,
    # which a takeover cannot afford. The table never shrinks.
    with contextlib.suppress(OSError):
        os.close(fcntl.fcntl(2, fcntl.F_DUPFD, min(hard, _READY_DESCRIPTORS) - 1))


def spare_descriptors() -> int:
    try:
        used = sum(1 for _ in Path("/proc/self/fd").iterdir())
    except OSError:
        return 0
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0] - used
