"""Starts processes, reads their logs, and waits for conditions."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

from rig import forks

PATIENCE = 20.0


def command(name):
    return str(Path(sys.executable).parent / name)


def wait_until(condition, what=None, patience=PATIENCE):
    deadline, spent = time.monotonic() + patience, time.thread_time()
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        # Asking must leave the processor to what is awaited.
        time.sleep(min(max(10 * (time.thread_time() - spent), 0.01), 0.1))
        spent = time.thread_time()
    return result


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Process:
    def __init__(self, arguments, env, log_path, netns=None, cold=False):
        self.log_path = log_path
        with log_path.open("wb") as log:
            streams = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
            self.popen = forks.start(
                arguments, env=env, cwd=log_path.parent, netns=netns, cold=cold, **streams
            )

    @property
    def log(self):
        """Without a line that is still being written: `print` writes each word by itself."""
        ended = self.popen.poll() is not None
        text = self.log_path.read_text(errors="replace")
        return text if ended else text[: text.rfind("\n") + 1]

    def lines_with(self, text):
        return [line for line in self.log.splitlines() if text in line]

    def wait_for(self, text, times=1, patience=PATIENCE):
        def seen():
            ended = self.popen.poll() is not None
            found = len(self.lines_with(text)) >= times
            assert found or not ended, f"it ended without {text!r}:\n{self.log}"
            return found

        wait_until(seen, f"{text!r} in {self.log_path}", patience)

    def only_line_with(self, text):
        self.wait_for(text)
        (line,) = self.lines_with(text)
        return line

    def signal(self, number):
        self.popen.send_signal(number)

    def tell(self, line):
        self.popen.stdin.write(line.encode() + b"\n")
        self.popen.stdin.flush()

    def freeze(self):
        self.popen.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.popen.pid, os.WSTOPPED | os.WNOWAIT)

    def thaw(self):
        self.popen.send_signal(signal.SIGCONT)

    def terminate(self):
        self.popen.terminate()
        return self.popen.wait(PATIENCE)

    def kill(self):
        if self.popen.poll() is None:
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()
        with contextlib.suppress(OSError):
            self.popen.stdin.close()
