"""Meters a client's stream, so that one which is slow or greedy costs a bounded amount."""

import socket

from cagw.ca import wire
from cagw.ca.wire import Payload
from cagw.gateway.pump import Pump
from cagw.gateway.stream import Stream
from cagw.gateway.subscription import Tap

# Open requests, and replies that the client has not taken. Above this its requests are not read.
MAX_DEBT = 32 * 2**20
# Small events still let through to a congested client, which may only be busy with one array.
_GRACE_BYTES = 2**20


class MeteredStream(Stream):
    def __init__(self, pump: Pump, sock: socket.socket) -> None:
        super().__init__(pump, sock)
        self.events_on = True
        # While events do not flow, the newest of each subscription is held.
        self.flowing = True
        self.held: dict[Tap, tuple[bytes, Payload]] = {}
        self._borrowed = self._unread = 0
        self._grace = _GRACE_BYTES
        self._holds: dict[str, bool] = {}

    def send_owed(self, head: bytes, payload: Payload) -> None:
        """Unlike an event, it cannot be left out."""
        self.send_parts(head, payload)
        if self.congested:
            self._unread += len(head) + len(payload)
            self._stall_if_in_debt()

    def post_event(self, tap: Tap, head: bytes, payload: Payload) -> None:
        if self.flowing:
            self.send_parts(head, payload)
        elif (
            self.events_on
            and len(payload) <= min(wire.SMALL_PAYLOAD, self._grace)
            and tap not in self.held
        ):
            self._grace -= len(head) + len(payload)
            self.send_parts(head, payload)
        else:
            self.pump.meters.superseded += tap in self.held
            self.held[tap] = head, payload

    def borrow(self, size: int) -> None:
        self._borrowed += size
        self._stall_if_in_debt()

    def repay(self, size: int) -> None:
        self._borrowed -= size
        if self.stalled:
            self.pump.soon(self._resume_if_clear)

    @property
    def is_owed_answers(self) -> bool:
        return self._borrowed > 0

    def is_held_for(self, reason: str) -> bool:
        return reason in self._holds

    def hold(self, reason: str, output: bool = True) -> None:
        """Take no requests, and perhaps send nothing, until `release` is given the same reason."""
        self._holds[reason] = output
        self.stall()
        self.set_frozen(any(self._holds.values()))

    def release(self, reason: str) -> None:
        if self._holds.pop(reason, None) is not None:
            self.set_frozen(any(self._holds.values()))
            self.pump.soon(self._resume_if_clear)

    def set_events_on(self, events_on: bool) -> None:
        self.events_on = events_on
        self._update_flow()

    def on_congestion(self) -> None:
        if not self.congested:
            self._unread, self._grace = 0, _GRACE_BYTES
            self.pump.soon(self._resume_if_clear)
        self._update_flow()

    def _update_flow(self) -> None:
        self.flowing = self.events_on and not self.congested
        if self.flowing and self.held:
            for head, payload in self.held.values():
                self.send_parts(head, payload)
            self.held.clear()

    def _stall_if_in_debt(self) -> None:
        if self._borrowed + self._unread > MAX_DEBT:
            self.stall()

    def _resume_if_clear(self) -> None:
        if not self._holds and self._borrowed + self._unread <= MAX_DEBT:
            self.resume()
