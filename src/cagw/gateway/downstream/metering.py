"""Meters a client's stream, so that one which is slow or greedy costs a bounded amount."""

import math
import socket
from functools import partial

from cagw.ca import wire
from cagw.ca.wire import Payload
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.stream import Stream
from cagw.gateway.relay.shortcuts import ClientEnd
from cagw.gateway.setup.limits import MB, Overload
from cagw.gateway.upstream.subscription import Sink

# Small events still let through to a congested client, which may only be busy with one array.
_GRACE_BYTES = 2**20
# A client that has been quiet may send so many seconds' worth of requests at once.
_BURST_SECONDS = 5


class MeteredStream(Stream, ClientEnd):
    """A client's stream, with limits in both directions.

    Output: while events are `flowing` they go straight out. Otherwise only the newest event of each
    subscription is kept. A reply is never left out.

    Input: the stream stalls while the client is over a limit or is held, and TCP then slows the
    client down. No request is dropped.
    """

    def __init__(self, pump: Pump, sock: socket.socket) -> None:
        super().__init__(pump, sock)
        self.events_on = True
        # While events do not flow, the newest of each subscription is held.
        self._held: dict[Sink, tuple[bytes, Payload]] = {}
        self._held_bytes = 0
        self._has_skipped = False
        self.max_open_bytes = pump.limits.max_open_mb * MB
        self.credit = _BURST_SECONDS * pump.limits.max_request_rate
        self._is_throttled = False
        self._grace = _GRACE_BYTES
        # How much input there was at the last check, and for how long it has been cut short.
        self._checked_input, self._waited = 0, 0.0
        self._is_settled = True

    def send_owed(self, head: bytes, payload: Payload) -> None:
        """Unlike an event, it cannot be left out."""
        self.send_parts(head, payload)
        if self.congested and not self.closed:
            self.unread += len(head) + len(payload)
            self.check_debt()

    def post_event(self, tap: Sink, head: bytes, payload: Payload) -> None:
        if self.flowing:
            self.send_parts(head, payload)
        elif (
            self.events_on
            and len(payload) <= min(wire.SMALL_PAYLOAD, self._grace)
            and tap not in self._held
        ):
            self._grace -= len(head) + len(payload)
            self.send_parts(head, payload)
        elif not self.closed:
            self._hold_event(tap, head, payload)

    def drop_event(self, tap: Sink) -> None:
        if event := self._held.pop(tap, None):
            self._held_bytes -= len(event[1])

    def count_request(self) -> None:
        self.credit -= 1
        if self.credit <= 0:
            self._throttle("-max_request_rate")

    def borrow(self, size: int) -> None:
        self.borrowed += size

    @property
    def owes_too_much(self) -> bool:
        return self.unread > self.max_open_bytes

    def check_debt(self) -> None:
        if self.owes_too_much:
            self._throttle("-max_open_mb")

    @property
    def buffered(self) -> int:
        return super().buffered + self._held_bytes + self.borrowed

    @property
    def is_owed_answers(self) -> bool:
        return self.borrowed > 0

    def set_events_on(self, events_on: bool) -> None:
        self.events_on = events_on
        self._update_flow()

    @property
    def needs_check(self) -> bool:
        """Most clients only listen, and `check` would find nothing to do for them."""
        return self.stalled or self.received != self._checked_input or not self._is_settled

    def check(self, seconds: float) -> None:
        """Call it now and then, with the time since the last call."""
        limits = self.pump.limits
        self._is_throttled &= self.stalled
        most = _BURST_SECONDS * limits.max_request_rate
        self.credit = min(self.credit + seconds * limits.max_request_rate, most)
        has_input_left = self.stalled or self.is_behind or self.awaits_rest
        self._is_settled = self.credit == most and not has_input_left
        # Time alone ends some of the reasons for a stall.
        if self.stalled:
            self.resume_soon()
        if self.received != self._checked_input or not self.awaits_rest:
            self._checked_input, self._waited = self.received, 0.0
            return
        self._waited += seconds
        if self._waited >= limits.message_timeout:
            self.pump.meters.overload(
                Overload.halfMessages,
                "%s: it stopped within a message for %d s (-message_timeout); closing its circuit",
                self,
                limits.message_timeout,
            )
            self.abort("it stopped within a message")

    def on_hang_up(self) -> None:
        if self.credit > 0:
            super().on_hang_up()
        else:  # the writes that it left behind are still to be made
            self.credit = math.inf
            self._resume_if_clear()

    def on_congestion(self) -> None:
        if not self.congested:
            self.unread, self._grace = 0, _GRACE_BYTES
            self.resume_soon()
        self._update_flow()

    def _hold_event(self, tap: Sink, head: bytes, payload: Payload) -> None:
        meters, before = self.pump.meters, self._held_bytes
        if older := self._held.get(tap):
            meters.superseded += 1
            self._held_bytes -= len(older[1])
            if self.congested and not self._has_skipped:
                self._has_skipped = True
                text = "%s does not keep up (-max_backlog_mb); it gets only the newest values"
                meters.overload(Overload.slowClients, text, self)
        self._held[tap] = head, payload
        self._held_bytes += len(payload)
        if before <= (most := self.pump.limits.max_held_mb) * MB < self._held_bytes:
            text = "%s: over %d MB of values wait for it (-max_held_mb); closing its circuit"
            meters.overload(Overload.greedyClients, text, self, most)
            self.pump.soon(partial(self.abort, "it does not take its updates"))

    def _update_flow(self) -> None:
        self.flowing = self.events_on and not self.congested
        if self.flowing and self._held:
            for head, payload in self._held.values():
                self.send_parts(head, payload)
            self._held.clear()
            self._held_bytes, self._has_skipped = 0, False

    def _throttle(self, flag: str) -> None:
        if not (self._is_throttled or self.closed):
            self._is_throttled = True
            text = "%s: its requests have to wait (%s)"
            self.pump.meters.overload(Overload.throttledClients, text, self, flag)
        self.stall()

    def resume_soon(self) -> None:
        def resume() -> None:
            self.is_resuming = False
            self._resume_if_clear()

        if not self.is_resuming:
            self.is_resuming = True
            self.pump.soon(resume)

    def _resume_if_clear(self) -> None:
        if not self._holds and self.credit > 0 and not self.owes_too_much:
            self.resume()
