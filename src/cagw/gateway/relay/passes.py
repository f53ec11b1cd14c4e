"""The pump's passes. `loop/pump.py` runs them as a trio task.

A pass reads each ready socket once, and then writes each socket that has output once. A pass that
runs out of time leaves the rest to the next, so that no peer, and no work that grows with the
number of PVs, keeps the others or `rmtd` waiting.

To wake up and to make a system call cost far more than to relay an update. So while updates keep
coming and nothing else does, the pump lets them gather for a moment between two passes. A socket
whose input may wait like that is called patient. Input on any other ends the wait at once.
"""

from __future__ import annotations

import logging
import math
import select
from collections import deque
from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import socket
    from collections.abc import Callable, Iterator
    from typing import Any

log = logging.getLogger("cagw.gateway.loop.pump")

_RECEIVE_BYTES = 256 * 1024
_DATAGRAMS_PER_PASS = 64
# For input, and as much again for favoured input, and for chores.
# It grows with the sockets, or passes would do little else than write to every one of them.
_PASS_SECONDS, _SECONDS_PER_SOCKET, _LONGEST_PASS_SECONDS = 0.005, 0.0001, 0.05
# A request has lately gone to an IOC, and its answer must not wait.
_HASTE_SECONDS = 0.005
_CHECK_SECONDS = 0.02
_WORTH_A_LINE = 0.5
_NEVER = math.inf
# New chores get so many steps at once, so that small ones are over when `gradually` returns.
PROMPT_STEPS = 200


class Passes:
    """After each pass, `dirty` and the steps given to `soon` are empty.

    A socket is in `_watched` exactly while it is in `epoll`. Unless it is patient, it is also in
    `_urgent_epoll`, with the same events.
    """

    def __init__(self, meters: Any, gather_seconds: float) -> None:
        self.meters = meters
        # Each has a method `flush`.
        self.dirty: list[Any] = []
        self.buffer = memoryview(bytearray(_RECEIVE_BYTES))
        # When this pass began, and after when whoever has input left is to wait for another turn.
        self.now = monotonic()
        self.deadline = _NEVER
        # Called in turn when all the output of a pass is known, and before any of it is sent.
        self.before_flush: tuple[Callable[[list[Any]], None], ...] = ()
        # Called before the output of a pass, at most once in `_CHECK_SECONDS`.
        self.after_input: Callable[[], None] | None = None
        # The longest that one pass, or one step of another task, has kept everything else waiting.
        self.longest_hold = 0.0
        self.served_at = -_NEVER
        self.is_interrupted = False
        self.prompt_steps = PROMPT_STEPS
        self.chores: deque[Iterator[None]] = deque()
        self.epoll = select.epoll()
        self._urgent_epoll = select.epoll()
        self._gather_seconds = gather_seconds
        self._watched: dict[int, tuple[socket.socket, Callable[[int], None], bool]] = {}
        # Sockets whose turn has not come since the last poll, with their events.
        self._ready: dict[int, int] = {}
        self._unfinished: dict[int, int] = {}
        self._favoured: dict[int, int] = {}
        self._soon: deque[Callable[[], None]] = deque()
        self._interrupter = -1
        self._hurried_at = self._checked_at = -_NEVER
        self._is_busy = False

    def watch(
        self, sock: socket.socket, on_ready: Callable[[int], None], is_patient: bool = False
    ) -> None:
        """Take a socket over, and call `on_ready` with its epoll events."""
        sock.setblocking(False)
        self.epoll.register(sock, select.EPOLLIN)
        if not is_patient:
            self._urgent_epoll.register(sock, select.EPOLLIN)
        self._watched[sock.fileno()] = sock, on_ready, is_patient

    def read_datagrams(self, receive: Any, on_datagram: Any, _events: int) -> None:
        for _ in range(_DATAGRAMS_PER_PASS):
            try:
                size, sender = receive(self.buffer)
            except OSError:
                return
            on_datagram(self.buffer[:size].tobytes(), sender)
            if monotonic() > self.deadline:
                break
        self.hurry()

    def await_events(self, sock: socket.socket, events: int) -> None:
        self.epoll.modify(sock, events)
        if not self._watched[sock.fileno()][2]:
            self._urgent_epoll.modify(sock, events)

    def discard(self, sock: socket.socket) -> None:
        if not self._watched.pop(sock.fileno())[2]:
            self._urgent_epoll.unregister(sock)
        for turns in (self._ready, self._unfinished, self._favoured):
            turns.pop(sock.fileno(), None)
        self.epoll.unregister(sock)
        sock.close()

    def interrupt_on(self, descriptor: int) -> None:
        """`make_passes` is to return when that is readable. With -1, no descriptor does so."""
        for each in (self.epoll, self._urgent_epoll):
            if self._interrupter >= 0:
                each.unregister(self._interrupter)
            if descriptor >= 0:
                each.register(descriptor, select.EPOLLIN)
        self._interrupter = descriptor

    def come_back(self, sock: socket.socket) -> None:
        """Give it another turn after the others, even if nothing more arrives."""
        self._unfinished[sock.fileno()] = 0

    def favour(self, sock: socket.socket) -> None:
        """Have it read in the next pass, however many others are waiting."""
        self._favoured[sock.fileno()] = select.EPOLLIN

    def hurry(self) -> None:
        """Nothing is to gather for the next few milliseconds."""
        self._hurried_at = self.now

    def soon(self, step: Callable[[], None]) -> None:
        """Run `step` later in this pass, when the caller has finished changing its tables."""
        self._soon.append(step)

    def has_work(self) -> bool:
        return bool(self._ready or self._unfinished or self._favoured or self.chores)

    def is_half_done(self) -> bool:
        return bool(self._soon or self.dirty) or self.prompt_steps < PROMPT_STEPS

    def make_passes(self, until: float, quiet_seconds: float) -> None:
        """Wait for input and serve it, until it is interrupted, or has been quiet for so long.

        It makes at least one pass, and returns after any that has left work to do.
        """
        while True:
            now = monotonic()
            end = min(until, self.served_at + quiet_seconds)
            if self.is_interrupted or self.has_work():
                end = now
            elif self._is_busy and self._hurried_at + _HASTE_SECONDS < now < end:
                self._urgent_epoll.poll(min(self._gather_seconds, end - now), 1)
                now = monotonic()
            self.make_pass(max(end - now, 0))
            self._is_busy = now <= self.served_at < now + self._gather_seconds
            if self.is_interrupted or self.has_work():
                return
            if self.now >= min(until, self.served_at + quiet_seconds):
                return

    def make_pass(self, patience: float) -> bool:
        """False if there was nothing to do."""
        if not self._ready:
            self._ready, self._unfinished = self._unfinished, self._ready
            for descriptor, events in reversed(self.epoll.poll(patience)):
                if descriptor == self._interrupter:
                    self.is_interrupted = True
                else:
                    self._ready[descriptor] = events
        self.now = monotonic()
        if not self.has_work():
            return False
        self.served_at = self.now
        self._serve(self._ready, self.now)
        if self._favoured:
            turns, self._favoured = self._favoured, {}
            self._serve(turns, monotonic())
            self._favoured.update(turns)
        try:
            if self.chores:
                self._do_chores()
            if self.after_input is not None and self.now >= self._checked_at + _CHECK_SECONDS:
                self._checked_at = self.now
                self.after_input()
        except Exception:
            report_error()
        self.finish_pass()
        self.note_hold("a pass of the pump")
        return True

    def finish_pass(self) -> None:
        self.meters.passes += 1
        if self.deadline == _NEVER:
            self._set_deadline(monotonic())
        while self._soon or self.dirty:
            while self._soon:
                try:
                    self._soon.popleft()()
                except Exception:
                    report_error()
            streams, self.dirty = self.dirty, []
            if streams:
                for step in self.before_flush:
                    step(streams)
            for stream in streams:
                stream.flush()
        self.deadline, self.prompt_steps = _NEVER, PROMPT_STEPS

    def note_hold(self, culprit: str) -> None:
        """Everything else has been waiting since `now`."""
        seconds = monotonic() - self.now
        self.longest_hold = max(self.longest_hold, seconds)
        if seconds > _WORTH_A_LINE:
            log.info("the main loop was held up for %.1f s by %s", seconds, culprit)

    def close(self) -> None:
        self._soon.clear()
        self.dirty.clear()
        for sock, _, _ in list(self._watched.values()):
            self.discard(sock)
        self.epoll.close()
        self._urgent_epoll.close()

    def _set_deadline(self, now: float) -> None:
        seconds = _PASS_SECONDS + _SECONDS_PER_SOCKET * len(self._watched)
        self.deadline = now + min(seconds, _LONGEST_PASS_SECONDS)

    def _serve(self, turns: dict[int, int], now: float) -> None:
        self._set_deadline(now)
        while turns:
            descriptor, events = turns.popitem()
            watched = self._watched.get(descriptor)
            if watched is not None:
                if not watched[2]:
                    self._hurried_at = self.now
                try:
                    watched[1](events)
                except Exception:
                    report_error()
            if turns and monotonic() > self.deadline:
                return

    def _do_chores(self) -> None:
        """Each runs until it ends or the time is up, and then goes to the back of the line."""
        self._set_deadline(monotonic())
        while self.chores and monotonic() <= self.deadline:
            chore = self.chores.popleft()
            for _ in chore:
                if monotonic() > self.deadline:
                    self.chores.append(chore)
                    break


def report_error() -> None:
    log.exception("internal error; the gateway carries on, but please report this traceback")
