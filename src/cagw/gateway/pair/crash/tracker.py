"""Journals one circuit, and holds each write back until the partner cannot repeat it.

That is when the partner has its place in the journal. Failing that, it is when the client has
output that the journal does not know, because the partner then cannot resume the circuit.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.pair.crash import journal
from cagw.gateway.pair.crash.journal import Op

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel
    from cagw.gateway.downstream.client import ClientCircuit
    from cagw.gateway.downstream.route import Route
    from cagw.gateway.pair.crash.protection import Protector

_WRITES = (Command.WRITE, Command.WRITE_NOTIFY)
_READ_REPLIES = (Command.READ.to_bytes(2), Command.READ_NOTIFY.to_bytes(2))
_SEARCH_REPLIES = (Command.SEARCH.to_bytes(2), Command.NOT_FOUND.to_bytes(2))


class Tracker(Observer):
    """Observes one circuit for the journal. Its `gates` open in the order in which they closed."""

    def __init__(self, protector: Protector, client: ClientCircuit, number: int) -> None:
        self.client = client
        self.number = number
        self.is_journalled = False
        self.exposed_at = math.inf
        # Where the output ends in the last frame, and in each that may be the partner's last.
        self.end = 0
        self.ends: list[int] = []
        # The frame that has its snapshot.
        self.since = 0
        # Each holds a route back until the partner has a frame.
        self.gates: deque[tuple[int, Route, Callable[[], None]]] = deque()
        self._protector = protector
        self._gated: dict[Route, int] = {}
        self._to_settle: set[Route] = set()
        self._settling = 0

    def on_request(self, header: Header, payload: Payload) -> None:
        if self.is_journalled:
            if header.command in _WRITES:
                header, payload = header._replace(size=0), b""
            # No answer will show that these have reached the IOC.
            if header.command in (Command.WRITE, Command.CLEAR_CHANNEL):
                channel = self.client.channels.get(header.p1)
                if channel and (header.command == Command.WRITE or channel.requests):
                    self._to_settle.add(channel.route)
            self._protector.add(self, Op.REQUEST, wire.pack_header(*header) + payload)

    def on_reply(self, head: bytes, payload: Payload) -> None:
        if self.is_journalled and head[:2] not in _SEARCH_REPLIES:
            message = head[:24] if head[:2] in _READ_REPLIES else head + payload
            self._protector.add(self, Op.REPLY, message)

    def before_write(self, channel: Channel) -> None:
        route, protector = channel.route, self._protector
        if not self.is_journalled:
            if protector.drop_if_clear(self):
                return
            self.show_client(channel)
        if self._gated.get(route) != protector.frame:
            self._gated[route] = protector.frame
            self.gates.append((protector.frame, route, route.bar()))
            protector.on_gate(self)

    def begin(self, frame: int, end: int) -> None:
        """Its snapshot is in that frame. Whatever waits now waits for that."""
        self.is_journalled, self.exposed_at, self.since, self.end = True, math.inf, frame, end
        self.ends.append(end)
        self.gates = deque((frame, route, lift) for _, route, lift in self.gates)
        self._gated.clear()
        self._to_settle.update(route for route in self.client.routes.values() if route.is_busy)

    def close_frame(self) -> bytes:
        """The record that places its requests and replies."""
        for route in self._to_settle:
            self._settling += 1
            route.confirm(self._on_confirmed)
        self._to_settle.clear()
        return journal.mark(self.number, self.client.consumed, self.end)

    def open_gates(self, up_to: float = math.inf) -> None:
        while self.gates and self.gates[0][0] <= up_to:
            frame, route, lift = self.gates.popleft()
            if self._gated.get(route) == frame:
                del self._gated[route]
            lift()

    def show_client(self, channel: Channel | None = None) -> None:
        """Send something harmless, unless there is already output beyond the journal."""
        client = self.client
        channel = channel or next(iter(client.channels.values()), None)
        if client.closed or client.produced() > self.end:
            return
        if channel:
            channel.send_rights()
        else:
            client.reply(wire.message(Command.ECHO))

    def note_known(self, end: int) -> None:
        """The partner has the journal up to there."""
        del self.ends[: max(bisect_right(self.ends, end) - 1, 0)]

    def is_clear(self) -> bool:
        """The partner can no longer resume it."""
        return self.client.acknowledged() > self.end

    def is_stuck_midway(self) -> bool:
        """Its client is not reading, and is not where the partner's journal can end.

        It can get there only by segments that acknowledge all of its input.
        """
        position = self.client.transmitted()
        if position < self.ends[0]:
            return True
        is_there = self.client.acknowledged() == position < self.end
        return is_there and position not in self.ends

    def _on_confirmed(self) -> None:
        self.client.pump.soon(self._settle)

    def _settle(self) -> None:
        self._settling -= 1
        if self.is_journalled and not (self._settling or self._to_settle):
            self._protector.add(self, Op.SETTLED)


def tracker_of(client: ClientCircuit) -> Tracker | None:
    """A circuit has one for as long as the partner may be able to resume it."""
    for observer in client.observers:
        if isinstance(observer, Tracker):
            return observer
    return None


def has_waiting_writes(client: ClientCircuit) -> bool:
    tracker = tracker_of(client)
    return tracker is not None and bool(tracker.gates)
