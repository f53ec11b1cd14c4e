"""Times how long each task keeps the loop, and so all clients and `rmtd`, waiting."""

import logging
from time import monotonic

import trio

log = logging.getLogger(__name__)

_WORTH_A_LINE = 0.5


class Stopwatch(trio.abc.Instrument):
    """trio calls it around each step of each task. `longest` is the longest since the start."""

    def __init__(self) -> None:
        self.longest = 0.0
        self._started = monotonic()

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._started = monotonic()

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        seconds = monotonic() - self._started
        self.longest = max(self.longest, seconds)
        if seconds > _WORTH_A_LINE:
            log.info("the main loop was held up for %.1f s by %s", seconds, task.name)
