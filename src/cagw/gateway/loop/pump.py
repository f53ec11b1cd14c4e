"""One trio task that serves every socket of the worker, a pass at a time (`relay/passes.py`).

A task for each socket would pay trio's scheduler for every packet, and would have no moment at
which all output is known. Even one task would pay it on every wake-up, and that is more than most
passes cost. So the pump waits in one of two ways:

- At rest, trio waits for the pump's epoll, as it does for any socket.
- While input keeps coming, the pump waits for its sockets and for trio's epoll together. It lets
  trio run as soon as a socket of trio's is ready, a timer is due, or a task has been woken.

Other tasks, such as a reload or a move, also queue output. Whatever such a task does up to its next
await counts as a pass, which the pump finishes before any other task runs. So no task ever sees a
pass that is half done, and none has to finish one.
"""

import contextlib
import os
import select
import socket
from collections.abc import Callable, Iterator
from functools import partial
from time import monotonic
from typing import NoReturn, Protocol

import trio

from cagw.gateway.loop.buffers import Buffers
from cagw.gateway.loop.meters import Meters
from cagw.gateway.relay.passes import Passes, report_error
from cagw.gateway.setup.limits import Limits

# The pump is at rest once it has had no input for this long.
_QUIET_SECONDS = 0.01

# It yields after each small step, at which point anything else may happen.
Chore = Iterator[None]


class Flushable(Protocol):
    def flush(self) -> None: ...


class Pump(Passes):
    """Between any two steps of trio's tasks, no pass is half done."""

    meters: Meters
    dirty: list[Flushable]

    def __init__(self, limits: Limits) -> None:
        # epoll counts in milliseconds.
        super().__init__(Meters(), limits.max_gather_us // 1000 / 1000)
        self.limits = limits
        self.large_buffers = Buffers()
        self.is_short_of_memory = False

    def watch_datagrams(
        self,
        sock: socket.socket,
        on_datagram: Callable[[bytes, tuple[str, int]], None],
        is_patient: bool = False,
    ) -> None:
        self.watch(sock, partial(self.read_datagrams, sock.recvfrom_into, on_datagram), is_patient)

    def gradually(self, chore: Chore) -> None:
        """Begin a chore now. If it is long, later passes go on with it."""
        if self.prompt_steps > 0:
            _contain(partial(self._begin, chore))
        else:
            self.chores.append(chore)

    def cancel_within(self, scope: trio.CancelScope, seconds: float) -> None:
        """A pass sets a deadline only this way, because trio does not tell the pump of one."""
        if (deadline := trio.current_time() + seconds) < scope.deadline:
            scope.deadline, self.is_interrupted = deadline, True

    async def complete(self, chore: Chore) -> None:
        def announced() -> Chore:
            try:
                yield from chore
            finally:
                done.set()

        done = trio.Event()
        self.gradually(announced())
        if not done.is_set():
            await done.wait()

    async def run(self) -> NoReturn:
        self.now = monotonic()
        trio.lowlevel.add_instrument(tasks := _OtherTasks(self))
        trio_epoll = await _find_trio_epoll()
        while True:
            if not self.has_work():
                with trio.CancelScope() as tasks.rest:
                    await trio.lowlevel.wait_readable(self.epoll)
            was_quiet = monotonic() > self.served_at + _QUIET_SECONDS
            self.make_pass(0)
            if self.has_work() or not was_quiet:
                await self._stay_awake(tasks, trio_epoll)

    async def _stay_awake(self, tasks: "_OtherTasks", trio_epoll: int) -> None:
        # Linux does not let two epolls watch each other.
        trio.lowlevel.notify_closing(self.epoll)
        self.interrupt_on(trio_epoll)
        try:
            while True:
                await trio.lowlevel.checkpoint()
                now = monotonic()
                if now >= self.served_at + _QUIET_SECONDS and not self.has_work():
                    return
                self.is_interrupted = bool(tasks.runnable)
                until = now + trio.lowlevel.current_statistics().seconds_to_next_deadline
                self.make_passes(until, _QUIET_SECONDS)
        finally:
            self.interrupt_on(-1)

    def _begin(self, chore: Chore) -> None:
        for _ in chore:
            self.prompt_steps -= 1
            if self.prompt_steps <= 0:
                self.chores.append(chore)
                return


class _OtherTasks(trio.abc.Instrument):
    """trio tells it of each task that is woken, and of each step that a task takes."""

    def __init__(self, pump: Pump) -> None:
        self.runnable: set[trio.lowlevel.Task] = set()
        # To cancel it ends the pump's rest.
        self.rest = trio.CancelScope()
        self._pump = pump

    def task_scheduled(self, task: trio.lowlevel.Task) -> None:
        self.runnable.add(task)
        self._pump.is_interrupted = True

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self.runnable.discard(task)
        self._pump.now = monotonic()

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        pump = self._pump
        if pump.is_half_done():
            _contain(pump.finish_pass)
        if pump.has_work():
            self.rest.cancel()
        pump.note_hold(task.name)


async def _find_trio_epoll() -> int:
    """trio has no call for this. Its epoll is the one with a socket for which a task waits."""
    probe, other_end = socket.socketpair()
    with probe, other_end:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(trio.lowlevel.wait_readable, probe)
            for _ in range(2):  # trio runs the tasks of one round in any order
                await trio.lowlevel.checkpoint()
            found = next(it for it in range(os.sysconf("SC_OPEN_MAX")) if _holds(it, probe))
            nursery.cancel_scope.cancel()
        trio.lowlevel.notify_closing(probe)
    return found


def _holds(descriptor: int, sock: socket.socket) -> bool:
    with contextlib.suppress(OSError), select.epoll.fromfd(os.dup(descriptor)) as epoll:
        epoll.modify(sock, select.EPOLLIN | select.EPOLLONESHOT)
        return True
    return False


def _contain(step: Callable[[], None]) -> None:
    try:
        step()
    except Exception:
        report_error()
