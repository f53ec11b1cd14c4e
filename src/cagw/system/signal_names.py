"""Signals as a user writes them: 10, USR1, SIGUSR1 or SIGRTMIN+2."""

import re
import signal

_UNCATCHABLE = (signal.SIGKILL, signal.SIGSTOP)


def parse_signal(given: str | int) -> int:
    found = re.fullmatch(r"(?:SIG)?([A-Z][A-Z0-9]*)?\+?([0-9]{1,2})?", str(given).upper())
    base = signal.Signals.__members__.get(f"SIG{found[1]}", -99) if found and found[1] else 0
    number = base + int(found[2] or 0) if found else 0
    if number not in signal.valid_signals() or number in _UNCATCHABLE:
        raise ValueError(
            f"{given!r} is not a signal that a process can catch; write it as SIGRTMIN+1"
        )
    return number
