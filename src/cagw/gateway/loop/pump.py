"""One trio task that serves every socket of the worker, a pass at a time.

A pass reads each ready socket once, then writes each socket that has output once. A task for each
socket would pay trio's scheduler for every packet, and would have no moment at which all output
is known.

A pass that runs out of time leaves the rest to the next, so that no peer, and no work that grows
with the number of PVs, keeps the others or `rmtd` waiting.

Other tasks, such as a reload or a move, also queue output. Whatever such a task does up to its next
await counts as a pass, which the pump finishes before any other task runs. So no task ever sees a
pass that is half done, and none has to finish one.
"""

import logging
import math
import select
import socket
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import NoReturn, Protocol

import trio

from cagw.gateway.loop.buffers import Buffers
from cagw.gateway.loop.meters import Meters
from cagw.gateway.setup.limits import Limits

log = logging.getLogger(__name__)

_RECEIVE_BYTES = 256 * 1024
_DATAGRAMS_PER_PASS = 64
# For input, and as much again for favoured input, and for chores.
# It grows with the sockets, or passes would do little else than write to every one of them.
_PASS_SECONDS, _SECONDS_PER_SOCKET, _LONGEST_PASS_SECONDS = 0.005, 0.0001, 0.05
# New chores get so many steps at once, so that small ones are over when `gradually` returns.
_PROMPT_STEPS = 200
# Going through trio costs more than most passes. While input keeps coming and no other task has
# lately wanted to run, the pump waits for it by itself, for this long.
_LINGER_SECONDS, _LATELY_SECONDS = 0.004, 0.02
# Or for this long, while datagrams gather.
_GATHER_SECONDS = 0.008
_GIVE_WAY_SECONDS = 0.25

# It yields after each small step, at which point anything else may happen.
Chore = Iterator[None]


class Flushable(Protocol):
    def flush(self) -> None: ...


class Pump(trio.abc.Instrument):
    """Between any two steps of trio's tasks, `dirty` and the steps given to `soon` are empty."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.meters = Meters()
        self.dirty: list[Flushable] = []
        self.buffer = memoryview(bytearray(_RECEIVE_BYTES))
        self.large_buffers = Buffers()
        # After this, whoever has input left is to wait for another turn.
        self.deadline = math.inf
        # Called in turn when all the output of a pass is known, and before any of it is sent.
        self.before_flush: tuple[Callable[[list[Flushable]], None], ...] = ()
        # Called in every pass of `run`, before its output.
        self.after_input: Callable[[], None] = lambda: None
        self.is_short_of_memory = False
        self._epoll = select.epoll()
        self._watched: dict[int, tuple[socket.socket, Callable[[int], None]]] = {}
        # Sockets whose turn has not come since the last poll, with their events.
        self._ready: dict[int, int] = {}
        self._unfinished: dict[int, int] = {}
        self._favoured: dict[int, int] = {}
        self._drained: list[socket.socket] = []
        self._soon: deque[Callable[[], None]] = deque()
        self._chores: deque[Chore] = deque()
        self._prompt_steps = _PROMPT_STEPS
        self._idle = trio.CancelScope()
        self._served_at = self._contended_at = -math.inf

    def watch(self, sock: socket.socket, on_ready: Callable[[int], None]) -> None:
        """Take a socket over, and call `on_ready` with its epoll events."""
        sock.setblocking(False)
        self._epoll.register(sock, select.EPOLLIN)
        self._watched[sock.fileno()] = sock, on_ready

    def watch_datagrams(
        self, sock: socket.socket, on_datagram: Callable[[bytes, tuple[str, int]], None]
    ) -> None:
        def on_ready(_events: int) -> None:
            for _ in range(_DATAGRAMS_PER_PASS):
                try:
                    size, sender = sock.recvfrom_into(self.buffer)
                except OSError:
                    self._drained.append(sock)
                    return
                on_datagram(bytes(self.buffer[:size]), sender)
                if monotonic() > self.deadline:
                    return

        self.watch(sock, on_ready)

    def await_events(self, sock: socket.socket, events: int) -> None:
        self._epoll.modify(sock, events)

    def discard(self, sock: socket.socket) -> None:
        del self._watched[sock.fileno()]
        for turns in (self._ready, self._unfinished, self._favoured):
            turns.pop(sock.fileno(), None)
        self._epoll.unregister(sock)
        sock.close()

    def come_back(self, sock: socket.socket) -> None:
        """Give it another turn after the others, even if nothing more arrives."""
        self._unfinished[sock.fileno()] = 0
        self._idle.cancel()

    def favour(self, sock: socket.socket) -> None:
        """Have it read in the next pass, however many others are waiting."""
        self._favoured[sock.fileno()] = select.EPOLLIN

    def soon(self, step: Callable[[], None]) -> None:
        """Run `step` later in this pass, when the caller has finished changing its tables."""
        self._soon.append(step)

    def gradually(self, chore: Chore) -> None:
        """Begin a chore now. If it is long, later passes go on with it."""
        if self._prompt_steps > 0:
            _contain(partial(self._begin, chore))
        else:
            self._put_off(chore)

    async def complete(self, chore: Chore) -> None:
        def announced() -> Chore:
            try:
                yield from chore
            finally:
                done.set()

        done = trio.Event()
        self.gradually(announced())
        await done.wait()

    def give_way(self) -> None:
        """For a while, other tasks' sockets do not wait for it to linger."""
        self._contended_at = monotonic() + _GIVE_WAY_SECONDS

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        """trio calls this whenever any task has run up to its next await."""
        if self._soon or self.dirty or self._prompt_steps < _PROMPT_STEPS:
            _contain(self._finish_pass)

    async def run(self) -> NoReturn:
        trio.lowlevel.add_instrument(self)
        while True:
            if self._has_work():
                await trio.lowlevel.checkpoint()
            else:
                with trio.CancelScope() as self._idle:
                    await trio.lowlevel.wait_readable(self._epoll.fileno())
            self._take_turn()

    def close(self) -> None:
        self._soon.clear()
        self.dirty.clear()
        for sock, _ in list(self._watched.values()):
            self.discard(sock)
        self._epoll.close()

    def _begin(self, chore: Chore) -> None:
        for _ in chore:
            self._prompt_steps -= 1
            if self._prompt_steps <= 0:
                self._put_off(chore)
                return

    def _put_off(self, chore: Chore) -> None:
        self._chores.append(chore)
        self._idle.cancel()

    def _new_deadline(self) -> float:
        seconds = _PASS_SECONDS + _SECONDS_PER_SOCKET * len(self._watched)
        return monotonic() + min(seconds, _LONGEST_PASS_SECONDS)

    def _has_work(self) -> bool:
        return bool(self._ready or self._unfinished or self._favoured or self._chores)

    def _take_turn(self) -> None:
        start = monotonic()
        self._drained.clear()
        self._make_pass(0)
        if start < self._served_at + _LINGER_SECONDS and self._may_linger():
            # Datagrams gather meanwhile, because waking for each costs more than answering it.
            resting = self._drained.copy()
            self._await_datagrams(resting, 0)
            end = start + (_GATHER_SECONDS if resting else _LINGER_SECONDS)
            while (left := end - monotonic()) > 0:
                if not (self._make_pass(left) and self._may_linger()):
                    break
            self._await_datagrams(resting, select.EPOLLIN)
        self._served_at = monotonic()

    def _may_linger(self) -> bool:
        if trio.lowlevel.current_statistics().tasks_runnable:
            self._contended_at = max(self._contended_at, monotonic())
        return not self._has_work() and monotonic() > self._contended_at + _LATELY_SECONDS

    def _await_datagrams(self, sockets: list[socket.socket], events: int) -> None:
        for sock in sockets:
            if sock.fileno() in self._watched:
                self.await_events(sock, events)

    def _make_pass(self, patience: float) -> bool:
        """False if there was nothing to do."""
        if not self._ready:
            self._ready, self._unfinished = self._unfinished, {}
            self._ready.update(reversed(self._epoll.poll(patience)))
        if not self._has_work():
            return False
        self._serve(self._ready)
        if self._favoured:
            turns, self._favoured = self._favoured, {}
            self._serve(turns)
            self._favoured.update(turns)
        if self._chores:
            _contain(self._do_chores)
        _contain(self.after_input)
        self._finish_pass()
        return True

    def _finish_pass(self) -> None:
        self.meters.passes += 1
        if self.deadline == math.inf:
            self.deadline = self._new_deadline()
        while self._soon or self.dirty:
            while self._soon:
                _contain(self._soon.popleft())
            streams = self.dirty.copy()
            self.dirty.clear()
            for step in self.before_flush if streams else ():
                step(streams)
            for stream in streams:
                stream.flush()
        self.deadline, self._prompt_steps = math.inf, _PROMPT_STEPS

    def _serve(self, turns: dict[int, int]) -> None:
        self.deadline = deadline = self._new_deadline()
        while turns and monotonic() <= deadline:
            descriptor, events = turns.popitem()
            if watched := self._watched.get(descriptor):
                _contain(watched[1], events)

    def _do_chores(self) -> None:
        """Each runs until it ends or the time is up, and then goes to the back of the line."""
        self.deadline = deadline = self._new_deadline()
        while self._chores and monotonic() <= deadline:
            for _ in (chore := self._chores.popleft()):
                if monotonic() > deadline:
                    self._chores.append(chore)
                    break


def _contain(step: Callable[..., None], *arguments: int) -> None:
    try:
        step(*arguments)
    except Exception:
        log.exception("internal error; the gateway carries on, but please report this traceback")
