"""One trio task that serves every socket of the worker, a pass at a time.

A pass reads each ready socket once, then writes each socket that has output once. A task for each
socket would pay trio's scheduler for every packet, and would have no moment at which all output
is known.
"""

import logging
import select
import socket
from collections import deque
from collections.abc import Callable
from typing import NoReturn, Protocol

import trio

from cagw.gateway.meters import Meters

log = logging.getLogger(__name__)

_RECEIVE_BYTES = 256 * 1024
_DATAGRAMS_PER_PASS = 64


class Flushable(Protocol):
    def flush(self) -> None: ...


class Pump:
    def __init__(self) -> None:
        self.meters = Meters()
        self.dirty: list[Flushable] = []
        self.buffer = memoryview(bytearray(_RECEIVE_BYTES))
        # Called when all the output of a pass is known, and before any of it is sent.
        self.before_flush: Callable[[list[Flushable]], None] | None = None
        self._epoll = select.epoll()
        self._watched: dict[int, tuple[socket.socket, Callable[[int], None]]] = {}
        self._soon: deque[Callable[[], None]] = deque()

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
                    return
                on_datagram(bytes(self.buffer[:size]), sender)

        self.watch(sock, on_ready)

    def await_events(self, sock: socket.socket, events: int) -> None:
        self._epoll.modify(sock, events)

    def discard(self, sock: socket.socket) -> None:
        del self._watched[sock.fileno()]
        self._epoll.unregister(sock)
        sock.close()

    def soon(self, step: Callable[[], None]) -> None:
        """Run `step` later in this pass, when the caller has finished changing its tables."""
        self._soon.append(step)

    def finish_pass(self) -> None:
        """Tasks that queue output outside `run` call this afterwards."""
        self.meters.passes += 1
        while self._soon or self.dirty:
            while self._soon:
                _contain(self._soon.popleft())
            streams = self.dirty.copy()
            self.dirty.clear()
            if self.before_flush and streams:
                self.before_flush(streams)
            for stream in streams:
                stream.flush()

    async def run(self) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(self._epoll.fileno())
            for descriptor, events in self._epoll.poll(0):
                if watched := self._watched.get(descriptor):
                    _contain(watched[1], events)
            self.finish_pass()

    def close(self) -> None:
        for sock, _ in list(self._watched.values()):
            self.discard(sock)
        self._epoll.close()


def _contain(step: Callable[..., None], *arguments: int) -> None:
    try:
        step(*arguments)
    except Exception:
        log.exception("internal error; the gateway carries on")
