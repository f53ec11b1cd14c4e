"""Writes the journal, by which the partner could resume this node's circuits."""

import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.loop.pump import Flushable, Pump
from cagw.gateway.pair.circuits.circuit_state import state_of
from cagw.gateway.pair.crash import journal
from cagw.gateway.pair.crash.journal import Circuit, Op
from cagw.gateway.pair.crash.journal_link import PADDING
from cagw.gateway.pair.crash.replica import Snapshot
from cagw.gateway.pair.crash.tracker import Tracker, has_waiting_writes, tracker_of
from cagw.gateway.pair.links.partner_link import FrameSocket
from cagw.gateway.pair.links.partner_port import PATIENCE
from cagw.gateway.setup.options import Service
from cagw.rmt.core.move import Stage
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.tcp_state import TcpState

_NO_LEASE = "no lease"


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
        self._records: list[bytes] = []
        self._touched: dict[Tracker, None] = {}
        self._is_urgent = False
        self._journalled: dict[Flushable, Tracker] = {}
        self._exposed: dict[Tracker, None] = {}
        self._gated: dict[Tracker, None] = {}
        self._muted: set[ClientCircuit] = set()
        # The addresses on which it may act, until the lease runs out.
        self._granted: set[str] = set()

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
        self._add_record(journal.record(Op.CLOSE, number), is_urgent=True)
        self._muted.discard(client)
        if tracker := self._journalled.pop(client, None):
            self._touched.pop(tracker, None)
            self.on_exposed(client, number)
        _part(client)

    def protect(self, client: ClientCircuit, tcp: TcpState) -> None:
        """`tcp` has the sequence numbers of the next bytes to write and to read."""
        number = self.numbers[client]
        if (tracker := tracker_of(client)) is None:
            tracker = Tracker(self, client, number)
            client.observers += (tracker,)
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
        self.add(tracker, Op.SNAPSHOT, snapshot.model_dump_json().encode())
        self._is_urgent = True

    def expose(self, is_meant: Callable[[ClientCircuit], bool] = lambda client: True) -> None:
        for tracker in dict.fromkeys([*self._journalled.values(), *self._gated]):
            if tracker.is_journalled and is_meant(tracker.client):
                self._expose(tracker)

    def add(self, tracker: Tracker, op: Op, data: bytes = b"") -> None:
        if not tracker.client.closed:
            self._add_record(journal.record(op, tracker.number, data))
            self._touched[tracker] = None

    def on_gate(self, tracker: Tracker) -> None:
        self._gated[tracker] = None
        self._is_urgent |= tracker.is_journalled

    def drop_if_clear(self, tracker: Tracker) -> bool:
        """True if an exposed circuit needs no more care."""
        client = tracker.client
        if not (self.may_act(client.server) and tracker.is_clear()):
            return False
        tracker.open_gates()
        client.drop_observer(tracker)
        self._exposed.pop(tracker, None)
        return True

    def on_link(self, link: FrameSocket | None) -> None:
        self.expose()
        self._link, self._covered, self._answered, self.frame = link, (), 0, 1
        self._asked.clear()
        self._records.clear()
        for client in self.numbers:
            self._announce(client)

    def on_answer(self, frames: int, covered: Collection[str]) -> None:
        was_covered, self._covered, self._answered = self._covered, covered, frames
        if any(address not in covered for address in was_covered):
            self.expose(lambda client: client.server not in covered)
        while self._asked and self._asked[0].frame <= frames:
            _, _, ends, self._last_known = self._asked.popleft()
            for tracker, end in ends:
                tracker.note_known(end)
        self._open_gates()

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
            self.expose(has_waiting_writes)
            if now > self._asked[0].sent_at + PATIENCE * silence:
                link.close()
        elif link and now >= self._asked_at + silence / 3:
            self._add_record(b"", is_urgent=True)
        for tracker in list(self._exposed):
            if tracker.client.closed:
                del self._exposed[tracker]
            else:
                self.drop_if_clear(tracker)
        self._open_gates()

    def flush(self) -> None:
        """It is dirty only so that `commit` is called."""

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
        records = self._records
        if not (ends or records) or self._link is None:
            return
        if records:
            self._records, touched, self._touched = [], self._touched, {}
            records += [tracker.close_frame() for tracker in touched]
        if self._is_urgent:
            self._is_urgent, now = False, monotonic()
            proof = []
            if now >= self._asked_at + self._service.silence / 3:
                self._asked_at, proof = now, [(it, it.end) for it in self._journalled.values()]
            self._asked.append(_Asked(self.frame, now, proof, self._last_number))
            records.append(PADDING)
        self.frame += 1
        self._link.send(journal.frame(ends, records))

    def _mute(self, streams: list[Flushable]) -> None:
        """The partner may be going on with these."""
        for client in streams:
            if not isinstance(client, ClientCircuit) or client.closed or not tracker_of(client):
                continue
            if client not in self._muted and not self.may_act(client.server):
                self._muted.add(client)
                client.hold(_NO_LEASE)

    def _announce(self, client: ClientCircuit) -> None:
        circuit = Circuit(client.server, client.peer)
        self._add_record(journal.record(Op.OPEN, self.numbers[client], circuit.packed()))

    def _add_record(self, data: bytes, is_urgent: bool = False) -> None:
        if self._link is not None:
            if not self._records:
                self._pump.dirty.append(self)
            self._records.append(data)
            self._is_urgent |= is_urgent

    def _expose(self, tracker: Tracker) -> None:
        client = tracker.client
        tracker.is_journalled, tracker.exposed_at = False, monotonic()
        self._touched.pop(tracker, None)
        if self._journalled.pop(client, None):
            self._exposed[tracker] = None
            self._add_record(journal.record(Op.EXPOSE, tracker.number))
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
            elif not self.drop_if_clear(tracker) and tracker.is_stuck_midway():
                tracker.open_gates()
            if not tracker.gates:
                del self._gated[tracker]
                _part(client)


def _part(client: ClientCircuit) -> None:
    """A circuit that has ended must not be left in a cycle with its tracker."""
    if client.closed and (tracker := tracker_of(client)) and not tracker.gates:
        client.drop_observer(tracker)
