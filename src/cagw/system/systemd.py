"""Tells systemd how a daemon is doing. Without systemd, none of this does anything."""

import contextlib
import functools
import os
import socket

_SIGNS_PER_WATCHDOG = 4


@functools.cache
def _address() -> str:
    """It is taken out of the environment, so that a site's commands do not speak for us."""
    address = os.environ.pop("NOTIFY_SOCKET", "")
    return "\0" + address[1:] if address.startswith("@") else address


def is_listening() -> bool:
    return bool(_address())


def notify(assignment: str) -> None:
    if not is_listening():
        return
    with contextlib.suppress(OSError):
        _socket().sendto(assignment.encode(errors="replace"), _address())


@functools.cache
def _socket() -> socket.socket:
    """It is kept, because a process that is out of descriptors is still alive."""
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


@functools.lru_cache(maxsize=1)
def show(status: str) -> None:
    """The line for `systemctl status`. It is sent when it changes."""
    notify("STATUS=" + status.replace("\n", " "))


async def feed_watchdog() -> None:
    """If the process's loop hangs, this stops too, and systemd restarts the process."""
    # Imported here because `rmtctl` uses this module, and starts sooner without trio.
    import trio

    period, pid = os.environ.pop("WATCHDOG_USEC", ""), os.environ.pop("WATCHDOG_PID", "")
    if is_listening() and period.isdecimal() and int(period) and pid in ("", str(os.getpid())):
        while True:
            notify("WATCHDOG=1")
            await trio.sleep(int(period) / 1e6 / _SIGNS_PER_WATCHDOG)


def is_journal(descriptor: int) -> bool:
    with contextlib.suppress(OSError):
        stream = os.fstat(descriptor)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False
