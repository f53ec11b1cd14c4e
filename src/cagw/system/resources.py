"""The descriptors, memory and CPU that a process uses, and may use."""

import contextlib
import fcntl
import os
import resource
import weakref
from collections.abc import Iterator
from pathlib import Path

# No limit that a site sets may be higher.
LARGEST = 10**9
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


def count_descriptors() -> int:
    """The open descriptors. If none is left with which to look, that is all that are allowed."""
    with contextlib.suppress(OSError), os.scandir("/proc/self/fd") as entries:
        return sum(1 for _ in entries) - 1
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def spare_descriptors() -> int:
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0] - count_descriptors()


def cpu_seconds(pid: int) -> float:
    """The CPU time of a process's living threads, more finely than the clock's ticks give it."""
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in tasks) / 1e9


class Memory:
    """This process's data, and the most of it that the system would allow."""

    def __init__(self) -> None:
        self._statm = os.open("/proc/self/statm", os.O_RDONLY)
        weakref.finalize(self, os.close, self._statm)
        self._most = min([os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(), *_group_limits()])

    def used_and_allowed(self) -> tuple[int, int]:
        size, *_, data, _ = (
            int(it) * resource.getpagesize() for it in os.pread(self._statm, 200, 0).split()
        )
        allowed = self._most
        for kind, other in ((resource.RLIMIT_DATA, 0), (resource.RLIMIT_AS, size - data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                allowed = min(allowed, limit - other)
        return data, allowed


def _group_limits() -> Iterator[int]:
    """The memory limits of this control group and those above it, such as systemd's MemoryMax."""
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):
                yield int(("/sys/fs/cgroup" / folder / "memory.max").read_text())
