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
from cagw.gateway.downstream.metering import REQUEST_BYTES, SERVER_BYTES
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.loop.pump import Pump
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


class Route:
    """Writes that the IOC is not known to have are all on one circuit, `_last`."""

    __slots__ = (
        "_aside",
        "_awaited_bytes",
        "_fences",
        "_guard",
        "_is_sounding",
        "_is_switching",
        "_last",
        "_last_write",
        "_most_bytes",
        "_moved_at",
        "_observer",
        "_others",
        "_pump",
        "_put_deadlines",
        "_put_log",
        "_queue",
        "_queued_bytes",
        "_read_deadlines",
        "_reads",
        "_submitted",
        "_taken",
        "last_cut_sid",
        "unconfirmed",
    )

    def __init__(
        self,
        pump: Pump,
        guard: Guard,
        put_log: PutLog,
        read_deadlines: Deadlines,
        put_deadlines: Deadlines,
        observer: Observer | None,
    ) -> None:
        # The client's channels up to this sid may write no more. See `ClientCircuit.cut_off`.
        self.last_cut_sid = 0
        self._pump = pump
        self._guard = guard
        self._put_log = put_log
        self._read_deadlines = read_deadlines
        self._put_deadlines = put_deadlines
        self._observer = observer
        self._most_bytes = pump.limits.max_open_mb * MB
        self._queue: deque[Request | _Barrier | Callable[[], None]] = deque()
        # The memory of the requests that wait, in the queue or aside.
        self._queued_bytes = 0
        # The reads that the IOC has yet to answer, and the size reckoned for their replies.
        self._reads: dict[Request, None] = {}
        self._awaited_bytes = 0
        self._aside: dict[bytes, _Aside] = {}
        # The circuit that the last request took, and others that may still hold earlier reads.
        self._last: IocCircuit | None = None
        self._others: tuple[IocCircuit, ...] = ()
        self._fences = 0
        self._is_switching = self._is_sounding = False
        self._moved_at = 0.0
        self.unconfirmed = False
        # Reads and writes are numbered in order: the latest, the latest write that was forwarded,
        # and the latest that the IOC is known to have.
        self._submitted = self._last_write = self._taken = 0

    @property
    def is_busy(self) -> bool:
        """A request sent to the IOC by another way could overtake one of these."""
        return bool(self._queue) or self._taken < self._submitted

    @property
    def submitted(self) -> int:
        """How many reads and writes it has been given."""
        return self._submitted

    @property
    def has_queue(self) -> bool:
        return bool(self._queue)

    @property
    def circuits(self) -> list[IocCircuit]:
        """Those that may still hold its requests."""
        last = self._last
        # This lane carries only writes, and a fence on it may wait for another client's motor.
        if last and last.lane is Lane.RIVAL_PUTS and self._last_write <= self._taken:
            last = None
        return [each for each in (last, *self._others) if each and not each.closed]

    @property
    def waiting(self) -> list[Request]:
        """The requests that have not been forwarded, in their order."""
        set_aside = [read for aside in self._aside.values() for read in aside.waiting]
        queued = [it for it in self._queue if not (callable(it) or isinstance(it, _Barrier))]
        return [each for each in (*set_aside, *queued) if not each.finished]

    @property
    def is_late(self) -> bool:
        return self._idle_seconds() > LATE_SECONDS

    @property
    def is_full(self) -> bool:
        weight = self._queued_bytes + len(self._queue) * (SERVER_BYTES - REQUEST_BYTES)
        return self.is_overdrawn or (bool(self._queue) and weight > self._most_bytes)

    @property
    def is_overdrawn(self) -> bool:
        return self._queued_bytes > _OVERDRAFT * self._most_bytes

    @property
    def holds_client(self) -> bool:
        """The gateway must not read more of the client's requests."""
        return self.is_overdrawn or (self.is_full and self._idle_seconds() < _STUCK_SECONDS)

    def submit(self, request: Request) -> None:
        for sample in self._pump.meters.samples:
            sample.requests[request.channel] += 1
        self._note_start()
        self.unconfirmed = True
        self._submitted += request.is_ordered
        request.place = self._submitted
        if self._queue or not self._forward(request):
            self._queue.append(request)
            self._queued_bytes += request.size
            request.prepare()
        if self._queued_bytes and self.is_full:
            request.channel.client.on_full_route(self)

    def pass_through(self, circuit: IocCircuit) -> bool:
        """True if a subscription may be sent on that circuit now, as the caller then does."""
        if self._queue or self._last is not circuit or circuit.congested:
            return False
        self.unconfirmed = True
        return True

    def await_reply(self, read: Request) -> None:
        pump = self._pump
        self._read_deadlines.set(
            read, partial(read.time_out, pump.meters, pump.limits.read_timeout)
        )
        self._reads[read] = None
        self._awaited_bytes += read.reply_size

    def end_wait(self, read: Request) -> None:
        """The read has been answered, or is no longer wanted."""
        self._read_deadlines.cancel(read)
        if read in self._reads:
            del self._reads[read]
            self._awaited_bytes -= read.reply_size
            self._moved_at = monotonic()
            self.wake()
        elif aside := self._aside.get(record := _record_of(read.channel)):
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

    def note_answer(self, place: int) -> None:
        """An answer shows that the IOC has the earlier requests, unless they went another way."""
        if not (self._others and self._reads):
            self._taken = max(self._taken, place)

    def bar(self) -> Callable[[], None]:
        """What is submitted from now on waits until the result is called."""

        def lift() -> None:
            barrier.is_lifted = True
            self.wake()

        self._note_start()
        self._queue.append(barrier := _Barrier())
        self.unconfirmed = True
        return lift

    def discard(self) -> None:
        """Drop the requests that still wait."""
        for entry in self._queue:
            if isinstance(entry, _Barrier):
                entry.is_lifted = True
        for request in self.waiting:
            request.finish()
        self.wake()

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
            self._taken = max(self._taken, place)
            on_confirmed()

        def fence() -> None:
            self._fence(on_passed)
            if is_urgent:
                self.probe()

        self._note_start()
        self.unconfirmed = False
        self.after_queued(fence)

    def probe(self) -> None:
        """Have the IOC given up soon, unless it shows a sign of life."""
        for circuit in self.circuits:
            circuit.probe(monotonic())

    def wake(self) -> None:
        if self._queue:
            self._pump.soon(self.advance)

    def advance(self) -> None:
        while self._queue:
            head = self._queue[0]
            if callable(head):
                head()
            elif isinstance(head, _Barrier):
                if not head.is_lifted:
                    return
            elif self._forward(head):
                self._queued_bytes -= head.size
                self._moved_at = monotonic()
            else:
                return
            self._queue.popleft()

    def _forward(self, request: Request) -> bool:
        """False if the request has to wait. Whatever it waits for then wakes the route."""
        if request.finished:
            return True
        channel, is_write = request.channel, request.needs == wire.WRITE_ACCESS
        # This is the gateway's policy. The IOC applies its own, and words its own refusal.
        permit = channel.permit
        if is_write:
            is_cut_off = channel.sid <= self.last_cut_sid
            permit = NO_PERMIT if is_cut_off else self._guard.permit_to_write(channel)
            request.put_log = self._put_log if permit.trap else None
        if not permit.rights & request.needs:
            request.refuse()
            return True
        if self._is_switching:
            return False
        if self._aside and (aside := self._aside.get(_record_of(channel))):
            if not is_write:
                aside.waiting.append(request)
                self._queued_bytes += request.size
                return True
            if aside.waiting:
                return False
        if is_write:
            if self._observer and not self._observer.may_write(channel):
                return False
        elif self._awaited_bytes + channel.client.unread > self._most_bytes:
            self._sound()
            return False
        circuit = request.circuit()
        if (circuit is not self._last or self._others) and not self._switch(circuit, is_write):
            return False
        if circuit.congested:
            circuit.await_room(self.advance)
            return False
        if not request.forward(circuit):
            return False
        if is_write:
            self._last_write = request.place
            if self._observer:
                self._observer.on_write(request, circuit)
        return True

    def _switch(self, circuit: IocCircuit, is_write: bool) -> bool:
        """Make that the circuit in use, or return False until the others have been fenced."""

        def on_passed() -> None:
            self._is_switching, self._last, self._others = False, None, ()
            self._last_write = 0
            self.advance()

        others = tuple(each for each in self.circuits if each is not circuit)
        if others and (is_write or self._last_write > self._taken):
            self._is_switching = True
            self._fence(on_passed)
            return False
        self._last, self._others = circuit, others
        return True

    def _sound(self) -> None:
        """Find out whether the server is slow, or has only put some of these reads off."""

        def on_passed() -> None:
            self._is_sounding = False
            for read in asked:
                if read in self._reads:
                    self.end_wait(read)
                    self._aside.setdefault(_record_of(read.channel), _Aside()).unanswered.add(read)
            self._pump.soon(self.advance)  # the read that asked may not be in the queue yet

        if self._reads and not self._is_sounding:
            self._is_sounding, asked = True, list(self._reads)
            self._fence(on_passed)

    def _take_back(self, record: bytes) -> None:
        if (aside := self._aside.get(record)) and not aside.unanswered:
            del self._aside[record]
            self._note_start()
            self._queue.extendleft(reversed(aside.waiting))
            self.advance()

    def _fence(self, on_passed: Callable[[], None]) -> None:
        """Call back once the IOC has taken all that was forwarded, by whichever circuits."""
        left = len(circuits := self.circuits)

        def on_one_passed() -> None:
            nonlocal left
            self._fences -= 1
            self._moved_at = monotonic()
            left -= 1
            if not left:
                on_passed()

        self._fences += left
        for circuit in circuits:
            circuit.fence(on_one_passed)
        if not circuits:
            on_passed()

    def _note_start(self) -> None:
        if not (self._queue or self._reads or self._fences):
            self._moved_at = monotonic()

    def _idle_seconds(self) -> float:
        """For how long it has been waiting without any progress."""
        return monotonic() - self._moved_at if self._queue or self._reads or self._fences else 0.0


def _record_of(channel: Channel) -> bytes:
    return channel.pv.name.partition(b".")[0]
