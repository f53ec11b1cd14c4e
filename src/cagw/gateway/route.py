"""Keeps one client's requests to one IOC in the order that it sent them.

Nearly always a request is forwarded at once. It waits, and all behind it, when it needs a spare
channel, when the IOC is not keeping up, or when it takes the other of the IOC's two circuits and
could overtake. The client's requests to other IOCs go on.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.gateway.ioc import IocCircuit
from cagw.gateway.pump import Pump

if TYPE_CHECKING:
    from cagw.gateway.requests import Request


class _Barrier:
    is_lifted = False


class Route:
    __slots__ = ("_fenced", "_last", "_pump", "_queue", "_submitted", "_taken", "unconfirmed")

    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._queue: deque[Request | _Barrier | Callable[[], None]] = deque()
        self._last: IocCircuit | None = None
        self._fenced = False
        self.unconfirmed = False
        # Of reads and writes: how many there have been, and how many the IOC is known to have.
        self._submitted = self._taken = 0

    @property
    def is_busy(self) -> bool:
        """A request sent to the IOC by another way could overtake one of these."""
        return bool(self._queue) or self._taken < self._submitted

    @property
    def has_queue(self) -> bool:
        return bool(self._queue)

    @property
    def circuit(self) -> IocCircuit | None:
        """The one that its last request took."""
        return self._last

    def note_taken(self, place: int) -> None:
        self._taken = max(self._taken, place)

    def bar(self) -> Callable[[], None]:
        """What is submitted from now on waits until the result is called."""

        def lift() -> None:
            barrier.is_lifted = True
            self.wake()

        self._queue.append(barrier := _Barrier())
        self.unconfirmed = True
        return lift

    def discard(self) -> None:
        """Drop the requests that still wait."""
        for entry in self._queue:
            if isinstance(entry, _Barrier):
                entry.is_lifted = True
            elif not (callable(entry) or entry.finished):
                entry.finish()
        self.wake()

    def pass_through(self, circuit: IocCircuit) -> bool:
        """True if a subscription may be sent on that circuit now, as the caller then does."""
        if self._queue or self._last is not circuit or circuit.congested:
            return False
        self.unconfirmed = True
        return True

    def submit(self, request: Request) -> None:
        self.unconfirmed = True
        self._submitted += request.is_ordered
        request.place = self._submitted
        if self._queue or not self._forward(request):
            self._queue.append(request)
            request.prepare()

    def after_queued(self, step: Callable[[], None]) -> None:
        if self._queue:
            self._queue.append(step)
        else:
            step()

    def confirm(self, on_confirmed: Callable[[], None], is_urgent: bool = False) -> None:
        """Call back once the IOC has taken every request submitted so far.

        If it is urgent, an IOC that stays silent is soon given up.
        """
        place = self._submitted

        def on_passed() -> None:
            self.note_taken(place)
            on_confirmed()

        def fence() -> None:
            if self._last is None or self._last.closed:
                on_passed()
                return
            self._last.fence(on_passed)
            if is_urgent:
                self._last.probe(monotonic())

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
            elif not (head.is_lifted if isinstance(head, _Barrier) else self._forward(head)):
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
        if request.needs == wire.WRITE_ACCESS:
            client = request.channel.client
            if not client.clients.may_write(client, self):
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
