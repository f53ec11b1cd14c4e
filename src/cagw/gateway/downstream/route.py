"""One client's requests to one IOC: their order, and how many of them may be open.

A client that connected directly would have one TCP circuit to each IOC, so an IOC that hangs would
cost it only that IOC's PVs. Through a gateway all its requests share one circuit. A route stands
in for the direct circuit: whatever must wait for an IOC waits here, while the gateway goes on
reading the client's requests to other IOCs.

Nearly always a request is forwarded at once. It waits, and all behind it, in four cases:

- It needs a spare channel, or the pair's permission to write.
- The circuit to the IOC is congested.
- It takes another of the IOC's circuits (see `Lane`), and could overtake a write or, being a
  write, could overtake anything. It waits for a fence. Two reads need no order between them.
- It is a read, and the client already awaits `-max_open_mb` of replies from this IOC.

A server that is itself a gateway has many IOCs behind it, and one of those can hang. Its sign is a
read that is still open after a later fence has passed, which no IOC allows. That record is then
set aside: its reads wait by themselves, and count for nothing against the other records. A write
to it, by whichever channel or field, still waits for them.

The queue is bounded in two steps. Above `-max_open_mb` the gateway stops reading the client, so
that TCP slows it down, but only while the IOC makes progress. Above `_OVERDRAFT` times as much it
stops reading in any case.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.gateway.downstream.guard import NO_PERMIT, Guard
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.loop.pump import Pump
from cagw.gateway.relay.records import REQUEST_BYTES, SERVER_BYTES, RouteRecord
from cagw.gateway.relay.shortcuts import READ_WINDOW
from cagw.gateway.setup.limits import MB
from cagw.gateway.upstream.ioc import IocCircuit, Lane

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel
    from cagw.gateway.downstream.requests import Request

# Nothing but its own requests waits for a route that has made no progress for this long.
# It is well within the 5 s after which libca calls a circuit unresponsive.
LATE_SECONDS = 2.0
# The longest that a full queue holds up the client's other requests, if the IOC makes no progress.
_STUCK_SECONDS = 0.25
_OVERDRAFT = 4


class _Barrier:
    is_lifted = False


@dataclass(slots=True)
class _Aside:
    """A record whose reads the server has taken and not answered."""

    unanswered: set[Request] = field(default_factory=set)
    waiting: list[Request] = field(default_factory=list)


class Route(RouteRecord):
    """Writes that the IOC is not known to have are all on one circuit, `last`."""

    __slots__ = (
        "_guard",
        "_is_sounding",
        "_observer",
        "_pump",
        "_put_deadlines",
        "_put_log",
        "_queued_bytes",
    )
    queue: deque[Request | _Barrier | Callable[[], None]]
    reads: dict[Request, None]
    aside: dict[bytes, _Aside]
    last: IocCircuit | None
    others: tuple[IocCircuit, ...]

    def __init__(
        self,
        pump: Pump,
        guard: Guard,
        put_log: PutLog,
        put_deadlines: Deadlines,
        observer: Observer | None,
    ) -> None:
        super().__init__(pump.limits.max_open_mb * MB)
        self._pump = pump
        self._guard = guard
        self._put_log = put_log
        self._put_deadlines = put_deadlines
        self._observer = observer
        # The memory of the requests that wait, in the queue or aside.
        self._queued_bytes = 0
        self._is_sounding = False

    @property
    def is_busy(self) -> bool:
        """A request sent to the IOC by another way could overtake one of these."""
        return bool(self.queue) or self.taken < self.submitted

    @property
    def has_queue(self) -> bool:
        return bool(self.queue)

    @property
    def circuits(self) -> list[IocCircuit]:
        """Those that may still hold its requests."""
        last = self.last
        # These lanes carry only writes, and a fence on one may wait for a motor.
        if last and last.lane in (Lane.RIVAL_PUTS, Lane.WRITES) and self.last_write <= self.taken:
            last = None
        return [each for each in (last, *self.others) if each and not each.closed]

    @property
    def waiting(self) -> list[Request]:
        """The requests that have not been forwarded, in their order."""
        set_aside = [read for aside in self.aside.values() for read in aside.waiting]
        queued = [it for it in self.queue if not (callable(it) or isinstance(it, _Barrier))]
        return [each for each in (*set_aside, *queued) if not each.finished]

    @property
    def is_late(self) -> bool:
        return self._idle_seconds() > LATE_SECONDS

    @property
    def is_full(self) -> bool:
        weight = self._queued_bytes + len(self.queue) * (SERVER_BYTES - REQUEST_BYTES)
        return self.is_overdrawn or (bool(self.queue) and weight > self.most_bytes)

    @property
    def is_overdrawn(self) -> bool:
        return self._queued_bytes > _OVERDRAFT * self.most_bytes

    @property
    def holds_client(self) -> bool:
        """The gateway must not read more of the client's requests."""
        return self.is_overdrawn or (self.is_full and self._idle_seconds() < _STUCK_SECONDS)

    @property
    def is_streaming(self) -> bool:
        """The IOC is working through a long run of reads, and has kept none of them for long."""
        if len(self.reads) <= READ_WINDOW // 2:
            return False
        return monotonic() - next(iter(self.reads)).asked_at < _STUCK_SECONDS

    def submit(self, request: Request) -> None:
        for sample in self._pump.meters.samples:
            sample.requests[request.channel] += 1
        request.place = self.number(request.is_ordered, self._pump.now)
        if self.queue or not self._forward(request):
            self.queue.append(request)
            self._queued_bytes += request.size
            request.prepare()
        if self._queued_bytes and self.is_full:
            request.channel.client.on_full_route(self)

    def pass_through(self, circuit: IocCircuit) -> bool:
        """True if a subscription may be sent on that circuit now, as the caller then does."""
        if self.queue or self.last is not circuit or circuit.congested:
            return False
        self.unconfirmed = True
        return True

    def end_wait(self, read: Request) -> None:
        """The read has been answered, or is no longer wanted."""
        if read in self.reads:
            self.drop_read(read, monotonic())
            self.wake()
        elif aside := self.aside.get(record := _record_of(read.channel)):
            aside.unanswered.discard(read)
            if not aside.unanswered:
                self._pump.soon(lambda: self._take_back(record))

    def await_put_callback(self, ahead: Request) -> None:
        """It holds up the next on its channel. As at an IOC, it fails if that lasts too long."""
        self._put_deadlines.set(ahead, partial(ahead.fail, wire.Eca.PUTCBINPROG))

    def end_put_callback(self, request: Request) -> None:
        self._put_deadlines.cancel(request)
        request.channel.put_callback = None
        self.wake()

    def adopt(self, circuit: IocCircuit) -> None:
        """That circuit has come from another node, with writes that the IOC may not have yet."""
        self.last, self.last_write = circuit, self.number(True, monotonic())

    def forget(self, circuit: IocCircuit) -> None:
        """It has closed."""
        self.others = tuple(each for each in self.others if each is not circuit)
        if self.last is circuit:
            self.last = None

    def bar(self, is_for_all: bool = False) -> Callable[[], None]:
        """Later requests, or all that wait too, go on only when the result has been called."""

        def lift() -> None:
            barrier.is_lifted = True
            self.wake()

        self.note_start(monotonic())
        self.queue.insert(0 if is_for_all else len(self.queue), barrier := _Barrier())
        self.unconfirmed = True
        return lift

    def discard(self) -> None:
        """Drop the requests that still wait."""
        for entry in self.queue:
            if isinstance(entry, _Barrier):
                entry.is_lifted = True
        for request in self.waiting:
            request.finish()
        self.wake()

    def after_queued(self, step: Callable[[], None]) -> None:
        if self.queue:
            self.queue.append(step)
        else:
            step()

    def confirm(self, on_confirmed: Callable[[], None], is_urgent: bool = False) -> None:
        """Call back once the IOC has taken every request submitted so far.

        If it is urgent, an IOC that stays silent is soon given up.
        """
        place = self.submitted

        def on_passed() -> None:
            self.taken = max(self.taken, place)
            on_confirmed()

        def fence() -> None:
            self._fence(on_passed)
            if is_urgent:
                self.probe()

        self.note_start(monotonic())
        self.unconfirmed = False
        self.after_queued(fence)

    def probe(self) -> None:
        """Have the IOC given up soon, unless it shows a sign of life."""
        for circuit in self.circuits:
            circuit.probe(monotonic())

    def wake(self) -> None:
        if self.queue:
            self._pump.soon(self.advance)

    def advance(self) -> None:
        while self.queue:
            head = self.queue[0]
            if callable(head):
                head()
            elif isinstance(head, _Barrier):
                if not head.is_lifted:
                    return
            elif self._forward(head):
                self._queued_bytes -= head.size
                self.moved_at = monotonic()
            else:
                return
            self.queue.popleft()

    def _forward(self, request: Request) -> bool:
        """False if the request has to wait. Whatever it waits for then wakes the route."""
        if request.finished:
            return True
        channel, is_write = request.channel, request.needs == wire.WRITE_ACCESS
        # This is the gateway's policy. The IOC applies its own, and words its own refusal.
        permit = channel.permit
        if is_write:
            permit = NO_PERMIT if channel.is_cut_off else self._guard.permit_to_write(channel)
            request.put_log = self._put_log if permit.trap else None
        if not permit.rights & request.needs:
            request.refuse()
            return True
        if self.is_switching:
            return False
        if self.aside and (aside := self.aside.get(_record_of(channel))):
            if not is_write:
                aside.waiting.append(request)
                self._queued_bytes += request.size
                return True
            if aside.waiting:
                return False
        if is_write:
            if self._observer and not self._observer.may_write(channel):
                return False
        elif self.awaited_bytes + channel.client.unread > self.most_bytes:
            self._sound()
            return False
        circuit = request.circuit()
        if (circuit is not self.last or self.others) and not self._switch(circuit, is_write):
            return False
        if circuit.congested:
            circuit.await_room(self.advance)
            return False
        if not request.forward(circuit):
            return False
        if is_write:
            self.last_write = request.place
            if self._observer:
                self._observer.on_write(request, circuit)
        return True

    def _switch(self, circuit: IocCircuit, is_write: bool) -> bool:
        """Make that the circuit in use, or return False until the others have been fenced."""

        def on_passed() -> None:
            self.is_switching, self.last, self.others = False, None, ()
            self.last_write = 0
            self.advance()

        others = tuple(each for each in self.circuits if each is not circuit)
        if others and (is_write or self.last_write > self.taken):
            self.is_switching = True
            self._fence(on_passed)
            return False
        self.last, self.others = circuit, others
        return True

    def _sound(self) -> None:
        """Find out whether the server is slow, or has only put some of these reads off."""

        def on_passed() -> None:
            self._is_sounding = False
            for read in asked:
                if read in self.reads:
                    self.end_wait(read)
                    self.aside.setdefault(_record_of(read.channel), _Aside()).unanswered.add(read)
            self._pump.soon(self.advance)  # the read that asked may not be in the queue yet

        if self.reads and not self._is_sounding:
            self._is_sounding, asked = True, list(self.reads)
            self._fence(on_passed)

    def _take_back(self, record: bytes) -> None:
        if (aside := self.aside.get(record)) and not aside.unanswered:
            del self.aside[record]
            self.note_start(monotonic())
            self.queue.extendleft(reversed(aside.waiting))
            self.advance()

    def _fence(self, on_passed: Callable[[], None]) -> None:
        """Call back once the IOC has taken all that was forwarded, by whichever circuits."""
        left = len(circuits := self.circuits)

        def on_one_passed() -> None:
            nonlocal left
            self.fences -= 1
            self.moved_at = monotonic()
            left -= 1
            if not left:
                on_passed()

        self.fences += left
        for circuit in circuits:
            circuit.fence(on_one_passed)
        if not circuits:
            on_passed()

    def _idle_seconds(self) -> float:
        """For how long it has been waiting without any progress."""
        return monotonic() - self.moved_at if self.queue or self.reads or self.fences else 0.0


def _record_of(channel: Channel) -> bytes:
    return channel.pv.name.partition(b".")[0]
