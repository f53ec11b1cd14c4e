"""Keeps one client's requests to one IOC in the order that it sent them.

Nearly always a request is forwarded at once. It waits, and all behind it, when it needs a spare
channel, when the IOC is not keeping up, or when it takes the other of the IOC's two circuits and
could overtake. The client's requests to other IOCs go on.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from cagw.gateway.ioc import IocCircuit
from cagw.gateway.pump import Pump

if TYPE_CHECKING:
    from cagw.gateway.requests import Request


class Route:
    __slots__ = ("_fenced", "_last", "_pump", "_queue", "unconfirmed")

    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._queue: deque[Request | Callable[[], None]] = deque()
        self._last: IocCircuit | None = None
        self._fenced = False
        self.unconfirmed = False

    def submit(self, request: Request) -> None:
        self.unconfirmed = True
        if self._queue or not self._forward(request):
            self._queue.append(request)
            request.prepare()

    def after_queued(self, step: Callable[[], None]) -> None:
        if self._queue:
            self._queue.append(step)
        else:
            step()

    def confirm(self, on_confirmed: Callable[[], None]) -> None:
        """Call back once the IOC has taken every request submitted so far."""

        def fence() -> None:
            if self._last is None or self._last.closed:
                on_confirmed()
            else:
                self._last.fence(on_confirmed)

        self.unconfirmed = False
        self.after_queued(fence)

    def wake(self) -> None:
        if self._queue:
            self._pump.soon(self.advance)

    def advance(self) -> None:
        while self._queue:
            head = self._queue[0]
            if callable(head):
                head()
            elif not self._forward(head):
                return
            self._queue.popleft()

    def _forward(self, request: Request) -> bool:
        if request.finished:
            return True
        if not request.is_permitted():
            request.refuse()
            return True
        if self._fenced:
            return False
        circuit = request.channel.pv.connection()
        if self._last is not circuit and self._last is not None and not self._last.closed:
            self._fenced = True
            self._last.fence(self._on_fence_passed)
            return False
        if circuit.congested:
            circuit.await_room(self.advance)
            return False
        if not request.forward(circuit):
            return False
        self._last = circuit
        return True

    def _on_fence_passed(self) -> None:
        self._fenced, self._last = False, None
        self.advance()
