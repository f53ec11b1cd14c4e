"""Journals this node's circuits, and holds each write back until the partner cannot repeat it.

A write takes these steps, in the order of the methods of `Protector`:

1. `on_request` records the write, and closes a gate: it bars the write's route.
2. `commit` sends the records of the pass to the partner as one frame, and asks for an answer.
3. `on_answer` learns that the partner has the frame, and opens the gate. The write goes to the IOC.
4. `_settle` records that the IOC has the write. A put-callback's own reply shows that instead.

If the partner does not answer, the circuit is exposed. Its gates then open once the client has
output that the journal does not know, because the partner can no longer resume such a circuit.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import starmap
from time import monotonic
from typing import NamedTuple

from cagw.ca import wire
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.route import Route
from cagw.gateway.loop.pump import Flushable, Pump
from cagw.gateway.pair.circuits.circuit_state import state_of
from cagw.gateway.pair.crash import journal
from cagw.gateway.pair.crash.journal import Circuit, Op
from cagw.gateway.pair.crash.journal_link import PADDING
from cagw.gateway.pair.crash.replica import Snapshot
from cagw.gateway.pair.links.partner_link import FrameSocket
from cagw.gateway.pair.links.partner_port import PATIENCE
from cagw.gateway.setup.options import Service
from cagw.rmt.core.move import Stage
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.tcp_state import TcpState

_NO_LEASE = "no lease"
_WRITES = (Command.WRITE, Command.WRITE_NOTIFY)
_READ_REPLIES = (Command.READ.to_bytes(2), Command.READ_NOTIFY.to_bytes(2))
_SEARCH_REPLIES = (Command.SEARCH.to_bytes(2), Command.NOT_FOUND.to_bytes(2))


class Tracker:
    """What is kept of one circuit for as long as the partner may be able to resume it.

    Its `gates` open in the order in which they closed.
    """

    def __init__(self, client: ClientCircuit, number: int) -> None:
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
        self._gated: dict[Route, int] = {}
        # The routes that are to get a fence (`upstream/fences.py`) when this frame closes, and how
        # many of those fences are open.
        self.to_settle: set[Route] = set()
        self.settling = 0

    def begin(self, frame: int, end: int) -> None:
        """Its snapshot is in that frame. Whatever waits now waits for that."""
        self.is_journalled, self.exposed_at, self.since, self.end = True, math.inf, frame, end
        self.ends.append(end)
        self.gates = deque((frame, route, lift) for _, route, lift in self.gates)
        self._gated.clear()
        self.to_settle.update(route for route in self.client.routes.values() if route.is_busy)

    def close_gate(self, route: Route, frame: int) -> bool:
        """False if the route is already waiting for that frame."""
        if self._gated.get(route) == frame:
            return False
        self._gated[route] = frame
        self.gates.append((frame, route, route.bar()))
        return True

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


class _Asked(NamedTuple):
    """A frame that wants an answer."""

    frame: int
    sent_at: float
    # What the answer will prove that the partner has.
    ends: list[tuple[Tracker, int]]
    last_number: int


class Protector:
    """Decides which of this node's circuits are in the journal, and writes its frames.

    A circuit with a `Tracker` is either journalled or exposed. An exposed circuit is no longer
    journalled, but the partner may not know that yet. It keeps its tracker until its client has
    acknowledged output beyond the journal, because the partner can then no longer resume it.

    While this node has no lease for an address, the tracked circuits on it send nothing.
    """

    def __init__(self, service: Service, lease: Lease, pump: Pump) -> None:
        # The number of the frame that is being filled.
        self.frame = 1
        self.numbers: dict[ClientCircuit, int] = {}
        # Called when a circuit is no longer in the journal.
        self.on_exposed: Callable[[ClientCircuit, int], None] = lambda client, number: None
        self._service = service
        self._lease = lease
        self._pump = pump
        self._last_number = 0
        self._link: FrameSocket | None = None
        self._covered: Collection[str] = ()
        self._answered = 0
        self._asked: deque[_Asked] = deque()
        # The partner has been told of the circuits up to this number.
        self._last_known = 0
        self._asked_at = -math.inf
        self._records: list[tuple[Op, int, bytes]] = []
        self._touched: dict[Tracker, None] = {}
        self._is_urgent = False
        self._trackers: dict[ClientCircuit, Tracker] = {}
        self._journalled: dict[Flushable, Tracker] = {}
        self._exposed: dict[Tracker, None] = {}
        self._gated: dict[Tracker, None] = {}
        self._muted: set[ClientCircuit] = set()
        # The addresses on which it may act, until the lease runs out.
        self._granted: set[str] = set()

    def on_request(self, client: ClientCircuit, header: Header, payload: Payload) -> None:
        if (tracker := self._trackers.get(client)) is None:
            return
        command, channel = header.command, client.channels.get(header.p1)
        if tracker.is_journalled:
            if command in _WRITES:
                header, payload = header._replace(size=0), b""
            # No answer will show that these have reached the IOC.
            if channel and (
                command == Command.WRITE or (command == Command.CLEAR_CHANNEL and channel.requests)
            ):
                tracker.to_settle.add(channel.route)
            self._add(tracker, Op.REQUEST, wire.pack_header(*header) + payload)
        if channel and command in _WRITES:
            self._hold_write(tracker, channel)

    def _hold_write(self, tracker: Tracker, channel: Channel) -> None:
        if not tracker.is_journalled:
            if self._drop_if_clear(tracker):
                return
            tracker.show_client(channel)
        if tracker.close_gate(channel.route, self.frame):
            self._gated[tracker] = None
            self._is_urgent |= tracker.is_journalled

    def on_reply(self, client: ClientCircuit, head: bytes, payload: Payload) -> None:
        if (tracker := self._journalled.get(client)) and head[:2] not in _SEARCH_REPLIES:
            self._add(tracker, Op.REPLY, head[:24] if head[:2] in _READ_REPLIES else head + payload)

    def commit(self, streams: list[Flushable]) -> None:
        """Call it in every pass that has output, before any is sent."""
        ends: list[int] = []
        if self._journalled or self._exposed:
            find, granted = self._journalled.get, self._granted
            if self._exposed or monotonic() >= self._lease.until:
                self._mute(streams)
            for stream in streams:
                if tracker := find(stream):
                    client = tracker.client
                    if client.server not in granted:
                        self._mute([client])
                    if (end := client.produced()) != tracker.end:
                        tracker.end = end
                        tracker.ends.append(end)
                        ends += (tracker.number, end)
        if not (ends or self._records or self._is_urgent) or self._link is None:
            return
        records = self._close_records() if self._records else []
        if self._is_urgent:
            self._is_urgent, now = False, monotonic()
            proof = []
            if now >= self._asked_at + self._service.silence / 3:
                self._asked_at, proof = now, [(it, it.end) for it in self._journalled.values()]
            self._asked.append(_Asked(self.frame, now, proof, self._last_number))
            records.append(PADDING)
        self.frame += 1
        self._link.send(journal.frame(ends, records))

    def _close_records(self) -> list[bytes]:
        """Each circuit's records end with a mark, which places them in its two streams."""
        records, touched, self._records, self._touched = self._records, self._touched, [], {}
        marks = [(each.number, each.client.consumed, each.end) for each in touched]
        for tracker in touched:
            while tracker.to_settle:
                tracker.settling += 1
                tracker.to_settle.pop().confirm(partial(self._settle, tracker))
        return [*starmap(journal.record, records), *starmap(journal.mark, marks)]

    def on_answer(self, frames: int, covered: Collection[str]) -> None:
        was_covered, self._covered, self._answered = self._covered, covered, frames
        if any(address not in covered for address in was_covered):
            self.expose(lambda client: client.server not in covered)
        while self._asked and self._asked[0].frame <= frames:
            _, _, ends, self._last_known = self._asked.popleft()
            for tracker, end in ends:
                tracker.note_known(end)
        self._open_gates()

    def _settle(self, tracker: Tracker) -> None:
        tracker.settling -= 1
        if tracker.is_journalled and not (tracker.settling or tracker.to_settle):
            self._add(tracker, Op.SETTLED)

    @property
    def has_waiting_writes(self) -> bool:
        return bool(self._gated)

    def count_protected(self) -> int:
        if self._is_overdue(monotonic()):
            return 0
        return sum(each.since <= self._answered for each in self._journalled.values())

    def obstacle(self, address: str | None = None) -> str:
        """Why circuits cannot be protected now."""
        if not self._service.protect:
            return "protect_circuits is off"
        if not self._lease.covered:
            return "the partner would not take over"
        if self._link is None:
            return "there is no link to the partner's worker"
        if self._is_overdue(monotonic()):
            return "the partner's worker is slow"
        if (
            not self._granted.issubset(self._covered)
            if address is None
            else address not in self._covered
        ):
            return "the partner's worker is not ready to resume them"
        return ""

    def is_tracked(self, client: ClientCircuit) -> bool:
        """The partner may be able to resume it."""
        return client in self._trackers

    def holds_writes_of(self, client: ClientCircuit) -> bool:
        return client in self._trackers and bool(self._trackers[client].gates)

    def release_writes_of(self, client: ClientCircuit) -> None:
        """The circuit has moved, so the partner no longer looks at its journal for it."""
        if tracker := self._trackers.get(client):
            tracker.open_gates()

    def is_known(self, client: ClientCircuit) -> bool:
        return self.numbers[client] <= self._last_known

    def may_act(self, address: str) -> bool:
        return address in self._granted and monotonic() < self._lease.until

    def on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if is_open:
            self._last_number += 1
            self.numbers[client] = self._last_number
            self._announce(client)
            return
        number = self.numbers.pop(client)
        self._add_record(Op.CLOSE, number)
        self._is_urgent = True
        self._muted.discard(client)
        if tracker := self._journalled.pop(client, None):
            self._touched.pop(tracker, None)
            self.on_exposed(client, number)
        # A circuit that has ended is forgotten once its last writes have gone.
        if not self.holds_writes_of(client):
            self._trackers.pop(client, None)

    def protect(self, client: ClientCircuit, tcp: TcpState) -> None:
        """`tcp` has the sequence numbers of the next bytes to write and to read."""
        number = self.numbers[client]
        tracker = self._trackers.setdefault(client, Tracker(client, number))
        origin = replace(
            tcp,
            send_from=(tcp.send_from - client.written) % 2**32,
            receive_from=(tcp.receive_from - client.received) % 2**32,
        )
        snapshot = Snapshot(
            tcp=origin, state=state_of(client), consumed=client.consumed, produced=client.produced()
        )
        tracker.begin(self.frame, snapshot.produced)
        self._exposed.pop(tracker, None)
        self._journalled[client] = tracker
        self._add(tracker, Op.SNAPSHOT, snapshot.model_dump_json().encode())
        self._is_urgent = True

    def expose(self, is_meant: Callable[[ClientCircuit], bool] = lambda client: True) -> None:
        for tracker in dict.fromkeys([*self._journalled.values(), *self._gated]):
            if tracker.is_journalled and is_meant(tracker.client):
                self._expose(tracker)

    def on_link(self, link: FrameSocket | None) -> None:
        self.expose()
        self._link, self._covered, self._answered, self.frame = link, (), 0, 1
        self._asked.clear()
        self._records.clear()
        self._is_urgent = False
        for client in self.numbers:
            self._announce(client)

    def follow_lease(self) -> None:
        lease, addresses = self._lease, self._service.addresses
        crossing = [move.home for move in lease.moves if move.stage is Stage.CROSSING]
        self._granted = {addresses[name] for name in (*lease.addresses, *crossing)}
        if not lease.covered and self._journalled:
            self.expose()
        for client in [each for each in self._muted if self.may_act(each.server)]:
            self._muted.remove(client)
            client.release(_NO_LEASE)
        self._open_gates()

    def tick(self, now: float) -> None:
        silence, link = self._service.silence, self._link
        if link and self._is_overdue(now):
            link.read()  # it may be this process that was slow
        if link and self._is_overdue(now):
            self.expose(self.holds_writes_of)
            if now > self._asked[0].sent_at + PATIENCE * silence:
                link.close()
        elif link and now >= self._asked_at + silence / 3:
            self._is_urgent = True
            self._pump.dirty.append(self)
        for tracker in list(self._exposed):
            if tracker.client.closed:
                del self._exposed[tracker]
            else:
                self._drop_if_clear(tracker)
        self._open_gates()

    def flush(self) -> None:
        """It is dirty only so that `commit` is called."""

    def _mute(self, streams: list[Flushable]) -> None:
        """The partner may be going on with these."""
        for client in streams:
            if (
                not isinstance(client, ClientCircuit)
                or client.closed
                or client not in self._trackers
            ):
                continue
            if client not in self._muted and not self.may_act(client.server):
                self._muted.add(client)
                client.hold(_NO_LEASE)

    def _announce(self, client: ClientCircuit) -> None:
        circuit = Circuit(client.server, client.peer)
        self._add_record(Op.OPEN, self.numbers[client], circuit.packed())

    def _add(self, tracker: Tracker, op: Op, data: bytes = b"") -> None:
        if not tracker.client.closed:
            self._add_record(op, tracker.number, data)
            self._touched[tracker] = None

    def _add_record(self, op: Op, number: int, data: bytes = b"") -> None:
        if self._link is not None:
            if not self._records:
                self._pump.dirty.append(self)
            self._records.append((op, number, data))

    def _drop_if_clear(self, tracker: Tracker) -> bool:
        """True if an exposed circuit needs no more care."""
        client = tracker.client
        if not (self.may_act(client.server) and tracker.is_clear()):
            return False
        tracker.open_gates()
        if self._trackers.get(client) is tracker:
            del self._trackers[client]
        self._exposed.pop(tracker, None)
        return True

    def _expose(self, tracker: Tracker) -> None:
        client = tracker.client
        tracker.is_journalled, tracker.exposed_at = False, monotonic()
        self._touched.pop(tracker, None)
        if self._journalled.pop(client, None):
            self._exposed[tracker] = None
            self._add_record(Op.EXPOSE, tracker.number)
            self.on_exposed(client, tracker.number)
            if tracker.gates:
                tracker.show_client()

    def _is_overdue(self, now: float) -> bool:
        return bool(self._asked) and now > self._asked[0].sent_at + self._service.silence / 3

    def _open_gates(self) -> None:
        for tracker in list(self._gated):
            client = tracker.client
            if not self.may_act(client.server):
                if (
                    client.closed
                    and not client.is_handed_over
                    and client.server not in self._granted
                ):
                    client.reset("its address has gone")
                    tracker.open_gates()
            elif tracker.is_journalled:
                tracker.open_gates(self._answered)
            elif client.closed:
                # Its kernel has had time to see its writes acknowledged.
                if (
                    not client.is_handed_over
                    and monotonic() > tracker.exposed_at + self._service.silence / 2
                ):
                    tracker.open_gates()
            elif not self._drop_if_clear(tracker) and tracker.is_stuck_midway():
                tracker.open_gates()
            if not tracker.gates:
                del self._gated[tracker]
                if client.closed:
                    self._trackers.pop(client, None)
