"""What the old node keeps of one circuit, for as long as the partner may be able to resume it."""

import math
from collections import deque
from collections.abc import Callable
from time import monotonic

from cagw.ca import wire
from cagw.ca.wire import Command
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Request
from cagw.gateway.downstream.route import Route
from cagw.gateway.net.stream import Stream
from cagw.gateway.pair.crash.copier import Copy
from cagw.gateway.pair.writes.write_circuit import WriteCircuit
from cagw.system.socket_queues import delivery


class Tracker:
    """A *gate* holds writes back until the partner has answered a frame. Gates open in order.

    A tracker is either journalled or *exposed*. An exposed circuit is no longer journalled, but the
    partner may not know that. Its gates then stay shut until it `is_clear`.
    """

    def __init__(self, client: ClientCircuit, number: int) -> None:
        self.client = client
        self.number = number
        self.copy = Copy(client, number, 0)
        self.is_journalled = False
        # When it was exposed, and by when the partner's journal of it will have expired.
        self.exposed_at = self.expires_at = math.inf
        # The frame that has its snapshot.
        self.since = 0
        # The frame that tells the partner that it has closed.
        self.closed_in: float = math.inf
        self.has_sack = True
        self.gates: deque[tuple[int, Callable[[], None]]] = deque()
        # Its write circuits that are in the journal.
        self.writers: dict[WriteCircuit, Copy] = {}
        # The writes that were given a write circuit in this pass, and the serial numbers of those
        # that the partner has been told are waiting.
        self.new_writes: dict[Request, None] = {}
        self.waiting: dict[Request, int] = {}
        # The routes that are to get a fence (`upstream/fences.py`) when this frame closes, and how
        # many of those fences are open.
        self.to_settle: set[Route] = set()
        self.settling = 0
        self._gated: dict[Route, int] = {}
        # Where each stream's output ended at its snapshot, until its peer has that much.
        self._snapshot_ends: dict[Stream, int] = {}

    def begin(self, frame: int, has_sack: bool) -> None:
        """Its snapshot is in that frame. Whatever waits now waits for that."""
        self.is_journalled, self.exposed_at, self.since = True, math.inf, frame
        self.copy = Copy(self.client, self.number, self.client.produced(), is_strict=not has_sack)
        self.has_sack, self._snapshot_ends = has_sack, {self.client: self.copy.end}
        self.client.limit_output(math.inf)
        self.gates = deque((frame, lift) for _, lift in self.gates)
        self._gated.clear()

    def add_writer(self, writer: WriteCircuit, copy: Copy) -> None:
        self.writers[writer], self._snapshot_ends[writer] = copy, copy.end

    def has_caught_up(self) -> bool:
        """Every peer has the output from before its snapshot, which the partner lacks."""
        if self._snapshot_ends:
            behind = self._snapshot_ends.items()
            self._snapshot_ends = {
                it: end for it, end in behind if not it.closed and it.acknowledged() < end
            }
        return not self._snapshot_ends

    def close_gate(self, route: Route, frame: int, is_for_all: bool = False) -> None:
        if is_for_all or self._gated.get(route) != frame:
            self._gated[route] = frame
            self.gates.append((frame, route.bar(is_for_all)))

    def open_gates(self, up_to: float = math.inf) -> None:
        while self.gates and self.gates[0][0] <= up_to:
            self.gates.popleft()[1]()
        if not self.gates:
            self._gated.clear()

    def show_client(self) -> None:
        """Send something harmless, unless there is already output beyond the journal."""
        client = self.client
        if client.closed or client.produced() > self.copy.end:
            return
        if channel := next(iter(client.channels.values()), None):
            channel.send_rights()
        else:
            client.reply(wire.message(Command.ECHO))

    def is_clear(self) -> bool:
        """The partner can no longer resume it, and has not done so."""
        if self.client.acknowledged() > self.copy.end:
            return True
        # A client that does not read still shows by its TCP that it talks to this node.
        expired_for = monotonic() - self.expires_at
        return expired_for > 0 and delivery(self.client.sock).silence < expired_for
