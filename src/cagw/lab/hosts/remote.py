"""The lab's end of the link to one host's agent."""

import contextlib
import json
import queue
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from cagw.errors import UserError

_ANSWER_SECONDS = 90
_CLOCK_SAMPLES = 5

# Given the host, the process, a line of its output, and when it came.
OnLine = Callable[["Remote", str, str, float], None]


class StepError(Exception):
    """A step could not be done, or what it expects did not happen."""


class SkippedError(StepError):
    """The scenario needs something that is optional, and that these hosts lack."""


class Remote:
    """One agent, whose orders are given one at a time, so the next reply is always to the last.

    A thread reads the agent's output, and calls `on_line` for each line of the agent's processes.
    After `introduce`, `acted_at` and the time given to `on_line` are on the lab's own clock. Once
    the agent has gone, every call fails.
    """

    def __init__(self, name: str, command: Sequence[str], on_line: OnLine) -> None:
        self.name = name
        # What to add to a time on that host to get one on this.
        self.offset = 0.0
        self.acted_at = 0.0
        self._on_line = on_line
        self._replies: queue.Queue[dict[str, Any] | None] = queue.Queue()
        self._complaints = tempfile.TemporaryFile("w+")  # noqa: SIM115
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._complaints,
                text=True,
                start_new_session=True,
            )
        except OSError as error:
            raise UserError(f"lab: cannot run {command[0]}: {error.strerror}; install it") from None
        threading.Thread(target=self._listen, daemon=True).start()

    def introduce(self) -> None:
        """The quickest of a few round trips gives the difference between the clocks."""
        samples = []
        for _ in range(_CLOCK_SAMPLES):
            before = monotonic()
            facts = self.call("introduce")
            after = monotonic()
            samples.append((after - before, (before + after) / 2 - self.acted_at))
        self.offset = min(samples)[1]
        self.python: str = facts["python"]
        self.pid: int = facts["pid"]
        self.processors: int = facts["processors"]

    def call(self, action: str, **arguments: object) -> Any:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):
            print(json.dumps({"do": action, **arguments}), file=self._process.stdin, flush=True)
        try:
            reply = self._replies.get(timeout=_ANSWER_SECONDS)
        except queue.Empty:
            raise UserError(f"lab: host {self.name} has stopped answering") from None
        if reply is None:
            self._replies.put(None)
            self._complaints.seek(0)
            words = self._complaints.read().strip().splitlines()[-1:]
            raise UserError(f"lab: cannot reach host {self.name}: {' '.join(words)}")
        self.acted_at = reply["at"] + self.offset
        if "error" in reply:
            raise StepError(f"on {self.name}: {reply['error']}")
        return reply["result"]

    def dismiss(self) -> None:
        with contextlib.suppress(OSError):
            assert self._process.stdin is not None
            self._process.stdin.close()

    def close(self) -> None:
        self.dismiss()
        try:
            self._process.wait(_ANSWER_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
        self._complaints.close()

    def _listen(self) -> None:
        for line in self._process.stdout or ():
            if line.startswith("{"):  # a login script may print something first
                message = json.loads(line)
                if "line" in message:
                    self._on_line(
                        self, message["process"], message["line"], message["at"] + self.offset
                    )
                else:
                    self._replies.put(message)
        self._replies.put(None)
