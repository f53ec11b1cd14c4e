"""-server: a background process that starts the gateway again whenever it ends."""

import contextlib
import os
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from cagw.errors import UserError

MAX_RESTARTS = 10
RESTART_WINDOW = 600.0
_PAUSE_SECONDS = 0.5
_STOPPING = {signal.SIGTERM, signal.SIGINT}
_AWAITED = _STOPPING | {
    signal.SIGHUP,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGCHLD,
    signal.SIGALRM,
}

# Given the server's pid, and a function to call once it is serving.
Gateway = Callable[[int, Callable[[], None]], None]


class RestartBudget:
    """Allows at most `MAX_RESTARTS` in any `RESTART_WINDOW`."""

    def __init__(self) -> None:
        self._times = deque[float](maxlen=MAX_RESTARTS)

    def spend(self, now: float) -> bool:
        if len(self._times) == MAX_RESTARTS and now - self._times[0] < RESTART_WINDOW:
            return False
        self._times.append(now)
        return True


def keep_running(gateway: Gateway, log_path: Path) -> None:
    """The command ends when the first gateway serves, or fails with it."""
    reader, writer = os.pipe()
    if os.fork():
        os.close(writer)
        sys.exit(0 if os.read(reader, 1) else 1)
    os.close(reader)
    os.setsid()
    signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    child, is_serving = _start(gateway, also_close=writer)
    if is_serving:
        null = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2):
            os.dup2(null, descriptor)
        os.write(writer, b"y")
        os.close(writer)
        _supervise(gateway, child, log_path)
    else:
        os.waitpid(child, 0)


def _supervise(gateway: Gateway, child: int, log_path: Path) -> None:
    def note(text: str) -> None:
        with contextlib.suppress(OSError), log_path.open("a") as file:
            when = datetime.now().isoformat(" ", "milliseconds").replace(".", ",")
            print(when, "cagw server:", text, file=file)

    budget, pause, is_serving = RestartBudget(), _PAUSE_SECONDS, True
    while True:
        is_stopping, status = _await_end(child)
        # One that cannot start has a file that someone must mend. The pauses outgrow the budget.
        has_refused = status > 0 and not is_serving
        pause = min(pause * 4, RESTART_WINDOW / 4) if has_refused else _PAUSE_SECONDS
        if is_stopping or _is_stopped_within(pause):
            note("stopped")
            return
        if not budget.spend(time.monotonic()):
            note(
                f"giving up after {MAX_RESTARTS} restarts in {RESTART_WINDOW:g} s; the log says why"
            )
            return
        note(f"the gateway ended with status {status}; restarting it")
        child, is_serving = _start(gateway)


def _is_stopped_within(seconds: float) -> bool:
    # Python's `sigtimedwait` makes a signal up if the process is frozen until its time is over.
    signal.setitimer(signal.ITIMER_REAL, seconds)
    return signal.sigwait(_STOPPING | {signal.SIGALRM}) in _STOPPING


def _await_end(child: int) -> tuple[bool, int]:
    is_stopping = False
    while True:
        number = signal.sigwait(_AWAITED)
        is_stopping |= number in _STOPPING
        if number != signal.SIGCHLD:
            os.kill(child, number)
        elif (ended := os.waitpid(child, os.WNOHANG))[0]:
            return is_stopping, os.waitstatus_to_exitcode(ended[1])


def _start(gateway: Gateway, also_close: int | None = None) -> tuple[int, bool]:
    server = os.getpid()
    reader, writer = os.pipe()
    if child := os.fork():
        os.close(writer)
        with os.fdopen(reader, "rb", buffering=0) as pipe:
            return child, bool(pipe.read(1))

    def on_ready() -> None:
        os.write(writer, b"y")
        os.close(writer)

    status = 1
    try:
        for descriptor in filter(None, (reader, also_close)):
            os.close(descriptor)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _AWAITED)
        gateway(server, on_ready)
        status = 0
    except* UserError as group:
        print(
            *(f"cagw: {line}" for line in str(group.exceptions[0]).splitlines()),
            sep="\n",
            file=sys.stderr,
        )
    except* BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(status)
