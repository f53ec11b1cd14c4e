"""Journals this node's circuits, and holds each write back until the partner cannot repeat it.

A write that takes a write circuit:

1. `on_own_write` notes it. Nearly always it joins the circuit's output in the same pass.
2. `commit` journals that output, or else the whole write as one that still waits, and shuts a gate
   on the output. It sends the records of the pass as one frame, and asks for an answer.
3. `on_answer` learns that the partner has the frame, and opens the gate. From here on either node
   would send the IOC the same bytes at the same place, and TCP takes them only once.

A write that takes a shared circuit:

1. `on_shared_write` records it, and shuts a gate on its route.
2. `commit` and `on_answer` do as above, and the write goes to the IOC.
3. `_settle` records that the IOC has the write. A put-callback's own reply shows that instead.

If the partner does not answer, the circuit is exposed (`tracker.py`). These are all the ways in
which the journal makes a write wait:

    It waits                              Because                          Until
    in a write circuit's output           a gate limits that output        `on_answer`, or `_drop`
    behind a barrier in its route         it is for a shared circuit       `on_answer`, or `_drop`
    first in its route (`may_write`)      the journal may be outdated      `on_answer`, or `_drop`
    first in its route (`admits`)         its circuit is not journalled    `protect`, or exposure
"""

import logging
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from time import monotonic

from cagw.ca import wire
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Request
from cagw.gateway.downstream.route import Route
from cagw.gateway.loop.pump import Flushable, Pump
from cagw.gateway.net.stream import Stream
from cagw.gateway.pair.circuits.circuit_state import message_of, state_of
from cagw.gateway.pair.crash import records
from cagw.gateway.pair.crash.copier import SMALL_BYTES, Copier, Copy
from cagw.gateway.pair.crash.frames import Frames
from cagw.gateway.pair.crash.records import (
    NUMBER,
    PAIR,
    WRITER_MARK,
    Circuit,
    Op,
    Snapshot,
    WriterSnapshot,
)
from cagw.gateway.pair.crash.tracker import Tracker
from cagw.gateway.pair.links.partner_link import FrameSocket
from cagw.gateway.pair.links.partner_port import PATIENCE
from cagw.gateway.pair.writes.requests import Own
from cagw.gateway.pair.writes.write_circuit import WriteCircuit
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.gateway.setup.options import Service
from cagw.gateway.upstream.ioc import IocCircuit, Lane
from cagw.rmt.core.move import Stage
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.tcp_state import TcpState

log = logging.getLogger(__name__)

_NO_LEASE = "no lease"
_WRITES = (Command.WRITE, Command.WRITE_NOTIFY)
_READ_REPLIES = (Command.READ.to_bytes(2), Command.READ_NOTIFY.to_bytes(2))
_SEARCH_REPLIES = (Command.SEARCH.to_bytes(2), Command.NOT_FOUND.to_bytes(2))
# A write goes into one frame, behind which all the others wait.
_LARGEST_WRITE = 8 * 2**20
# In silences: how long output waits for a blob.
_BLOB_PATIENCE = 3
_TRIAL_SECONDS = 2.0


class Protector:
    """Decides which of this node's circuits are in the journal, and what goes into it.

    Each write circuit of a journalled client is journalled before it carries a write. While this
    node has no lease for an address, the tracked circuits on it send nothing.
    """

    def __init__(self, service: Service, lease: Lease, pump: Pump, writers: WriteCircuits) -> None:
        self.numbers: dict[ClientCircuit, int] = {}
        # Called when a client has a stream that is not in the journal, when the stream of some
        # number has left the journal, and when something has begun to wait on a lossy link.
        self.on_unprotected: Callable[[ClientCircuit], None] = lambda client: None
        self.on_dropped: Callable[[int], None] = lambda number: None
        self.on_waiting: Callable[[], None] = lambda: None
        self._service = service
        self._lease = lease
        self._pump = pump
        self._writers = writers
        self._frames = Frames(service, pump)
        self._copier = Copier(
            self._frames, service.journal_budget, _BLOB_PATIENCE * service.silence
        )
        self._last_number = 0
        self._writer_numbers: dict[WriteCircuit, int] = {}
        # The frame that has told the partner of each circuit.
        self._announced: dict[ClientCircuit, int] = {}
        self._touched: dict[Tracker, None] = {}
        self._trackers: dict[ClientCircuit, Tracker] = {}
        # By client, and by write circuit.
        self._journalled: dict[Flushable, Tracker] = {}
        self._journalled_writers: dict[Flushable, Tracker] = {}
        self._exposed: dict[Tracker, None] = {}
        self._gated: dict[Tracker, None] = {}
        self._muted: set[ClientCircuit] = set()
        # The addresses on which it may act, until the lease runs out.
        self._granted: set[str] = set()
        # Some tracked circuit is on another address.
        self._is_partly_granted = False
        writers.journal = self

    # What a circuit does, in the middle of a pass.

    def on_request(self, client: ClientCircuit, header: Header, payload: Payload) -> None:
        if (tracker := self._journalled.get(client)) is None:
            return
        if tracker.new_writes:
            self._record_waiting(tracker)
        if header.command in _WRITES:
            self._touch(tracker)
            return
        channel = (
            client.channels.get(header.p1) if header.command == Command.CLEAR_CHANNEL else None
        )
        # Its put-callbacks still go to the IOC, and no answer will show that they did.
        if channel and any(map(_is_shared_write, channel.requests)):
            tracker.to_settle.add(channel.route)
            self._add(tracker, Op.UNTOLD)
        self._add(tracker, Op.REQUEST, wire.pack_header(*header) + payload)

    def on_reply(self, client: ClientCircuit, head: bytes, payload: Payload) -> None:
        if (tracker := self._journalled.get(client)) and head[:2] not in _SEARCH_REPLIES:
            self._add(tracker, Op.REPLY, head[:24] if head[:2] in _READ_REPLIES else head + payload)

    def on_own_write(self, write: Request) -> None:
        if tracker := self._journalled.get(write.channel.client):
            tracker.new_writes[write] = None
            if write.header.command == Command.WRITE_NOTIFY:
                self._add(tracker, Op.REQUEST, _without_value(write))

    def on_dequeued(self, write: Request) -> None:
        if tracker := self._journalled.get(write.channel.client):
            tracker.new_writes.pop(write, None)
            if serial := tracker.waiting.pop(write, 0):
                self._add(tracker, Op.DEQUEUED, NUMBER.pack(serial))

    def on_shared_write(self, write: Request, is_queued: bool) -> None:
        if tracker := self._journalled.get(write.channel.client):
            is_plain, route = write.header.command == Command.WRITE, write.channel.route
            if is_plain:
                tracker.to_settle.add(route)
            if is_plain or not is_queued:
                self._add(tracker, Op.REQUEST, _without_value(write))
            if not write.channel.open:
                tracker.to_settle.add(route)
                self._add(tracker, Op.UNTOLD)
            tracker.close_gate(route, self._frames.number, is_queued)
            self._await_answer(tracker)

    def may_write(self, channel: Channel) -> bool:
        """No write goes anywhere while the partner may have only an outdated journal."""
        if (tracker := self._trackers.get(channel.client)) is None:
            return True
        if tracker.is_journalled:
            if tracker.since <= self._frames.answered:
                return True
        elif self._drop_if_clear(tracker):
            return True
        else:
            tracker.show_client()
        tracker.gates.append((tracker.since, channel.route.wake))
        self._gated[tracker] = None
        return False

    def admits(self, circuit: WriteCircuit) -> bool:
        return circuit in self._journalled_writers or circuit.client not in self._journalled

    def is_shared_with_partner(self, ioc_address: str) -> bool:
        """The partner, when it was last heard, could take write circuits from that address."""
        known = self._frames.ioc_addresses
        return known is None or ioc_address in known

    def has_room_for(self, size: int) -> bool:
        return size <= SMALL_BYTES or (size <= _LARGEST_WRITE and self._copier.has_room_for(size))

    def commit(self, streams: list[Flushable]) -> None:
        """Call it in every pass that has output, before any is sent."""
        ends: list[int] = []
        find, now = self._journalled.get, self._pump.now
        for stream in streams if self._journalled else ():
            if (tracker := find(stream)) and (end := tracker.client.produced()) > tracker.copy.end:
                self._copier.take(tracker.copy, end, now)
                ends += (tracker.number, end)
        for writer in self._journalled_writers.keys() & streams if self._journalled_writers else ():
            assert isinstance(writer, WriteCircuit)
            self._commit_writer(self._journalled_writers[writer], writer)
        while self._touched:
            self._close_records(self._touched.popitem()[0])
        self._copier.close_frame()
        if self._frames.is_urgent and self._frames.is_lossy and self.is_waiting:
            self.on_waiting()
        self._frames.send(ends)
        # Only now, so that a stall of this process cannot come between the lease and the frame.
        if self._trackers and (self._is_partly_granted or monotonic() >= self._lease.until):
            self._mute(streams)

    def _commit_writer(self, tracker: Tracker, writer: WriteCircuit) -> None:
        copy, frames = tracker.writers[writer], self._frames
        if (end := writer.produced()) > copy.end:
            self._copier.take_whole(copy, end)
            tracker.gates.append((frames.number, partial(writer.limit_output, end)))
            self._await_answer(tracker)
        while writer.changed:
            link = writer.links.get(sid := writer.changed.pop())
            frames.add(Op.LINK, copy.number, records.link(sid, link.state() if link else None))
        mark = writer.consumed, copy.end, *writer.counters()
        if mark != copy.mark:
            copy.mark = mark
            frames.add(Op.WRITER_MARK, copy.number, WRITER_MARK.pack(*mark))

    def _record_waiting(self, tracker: Tracker) -> None:
        """Before the record of any later request, so that the partner has them in order."""
        for write in tracker.new_writes:
            tracker.waiting[write] = serial = self._new_number()
            self._frames.add(Op.WAITING, tracker.number, NUMBER.pack(serial) + message_of(write))
        tracker.new_writes.clear()

    def _close_records(self, tracker: Tracker) -> None:
        """A circuit's records end with a mark, which places them in its two streams."""
        self._record_waiting(tracker)
        self._frames.add(
            Op.MARK, tracker.number, PAIR.pack(tracker.client.consumed, tracker.copy.end)
        )
        while tracker.to_settle:
            tracker.settling += 1
            confirm = tracker.to_settle.pop().confirm
            self._pump.soon(partial(confirm, partial(self._settle, tracker)))

    def on_answer(self, frames: int, words: Collection[str]) -> None:
        was_covered = self._frames.covered
        self._frames.on_answer(frames, words)
        covered = self._frames.covered
        if any(address not in covered for address in was_covered):
            self.expose(lambda client: client.server not in covered)
        self._copier.follow_partner()
        if self._gated or self._copier.is_sending:
            self._pump.hurry()
        self._open_gates()

    def _settle(self, tracker: Tracker) -> None:
        tracker.settling -= 1
        if tracker.is_journalled and not (tracker.settling or tracker.to_settle):
            self._add(tracker, Op.SETTLED)

    # What others ask.

    @property
    def is_waiting(self) -> bool:
        """Some write or output is held back."""
        return bool(self._gated) or self._copier.is_holding

    @property
    def takes_any_tcp(self) -> bool:
        """A partner that speaks format version 1 could not safely resume a circuit without SACK."""
        return self._frames.is_current

    def count_protected(self) -> int:
        if self._is_overdue(monotonic()):
            return 0
        answered, trackers = self._frames.answered, self._journalled.values()
        return sum(each.since <= answered and each.has_caught_up() for each in trackers)

    def count_past_budget(self) -> int:
        """One that is being tried again still counts, so that the count does not flicker."""
        lately = monotonic() - _TRIAL_SECONDS
        return sum(lately < each.copy.retry_at for each in self._journalled.values())

    def obstacle(self, address: str | None = None) -> str:
        """Why circuits cannot be protected now."""
        if not self._service.protect:
            return "protect_circuits is off"
        if not self._lease.covered:
            return "the partner would not take over"
        if self._frames.link is None:
            return "there is no link to the partner's worker"
        if self._is_overdue(monotonic()):
            return "the partner's worker is slow"
        if not ({address} if address else self._granted).issubset(self._frames.covered):
            return "the partner's worker is not ready to resume them"
        return ""

    def unprotected_streams(self, client: ClientCircuit) -> dict[Stream, int]:
        """Each with its number."""
        found: dict[Stream, int] = {}
        if client not in self._journalled:
            found[client] = self.numbers[client]
        for writer in self._writers.of(client):
            if writer in self._writer_numbers and writer not in self._journalled_writers:
                found[writer] = self._writer_numbers[writer]
        return found

    def is_journalled(self, client: ClientCircuit) -> bool:
        return client in self._journalled

    def covers(self, write: Request, circuit: IocCircuit) -> bool:
        """The partner would resume or reset that circuit, so the write cannot go stale in it."""
        return circuit.lane is Lane.WRITES and write.channel.client in self._trackers

    def is_tracked(self, client: ClientCircuit) -> bool:
        """The partner may be able to resume it."""
        return client in self._trackers

    def holds_writes_of(self, client: ClientCircuit) -> bool:
        return client in self._trackers and bool(self._trackers[client].gates)

    def release_writes_of(self, client: ClientCircuit) -> None:
        """The circuit has moved, so the partner no longer looks at its journal for it."""
        if tracker := self._trackers.get(client):
            self._drop(tracker)

    def is_known(self, client: ClientCircuit) -> bool:
        return self._announced[client] <= self._frames.answered

    def may_act(self, address: str) -> bool:
        return address in self._granted and monotonic() < self._lease.until

    # Circuits enter the journal, and leave it.

    def on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if is_open:
            self.numbers[client] = self._new_number()
            self._announce(client)
            return
        if (tracker := self._trackers.get(client)) and tracker.is_journalled:
            self._stop_journalling(tracker)
        del self._announced[client]
        self._frames.add(Op.CLOSE, self.numbers.pop(client))
        self._frames.is_urgent = True
        self._muted.discard(client)
        if tracker:
            self._exposed.pop(tracker, None)
            # Its last writes wait until the partner has heard that it has closed.
            tracker.closed_in = self._frames.number
            self._gated[tracker] = None

    def on_writer(self, circuit: WriteCircuit, is_open: bool) -> None:
        if is_open:
            self._writer_numbers.setdefault(circuit, self._new_number())
            if circuit.client in self._journalled:
                self.on_unprotected(circuit.client)
            return
        number = self._writer_numbers.pop(circuit, 0)
        if tracker := self._journalled_writers.pop(circuit, None):
            self._copier.forget(tracker.writers.pop(circuit))
            self._frames.add(Op.CLOSE, number)
            self.on_dropped(number)

    def protect(self, client: ClientCircuit, inspected: Mapping[Stream, TcpState]) -> None:
        """`inspected` has the sequence numbers of the next bytes to write and to read."""
        tracker = self._trackers.setdefault(client, Tracker(client, self.numbers[client]))
        if client in inspected:
            self._begin(tracker, inspected[client])
        for writer, tcp in inspected.items():
            if isinstance(writer, WriteCircuit):
                self._begin_writer(tracker, writer, tcp)
        self._frames.is_urgent = True

    def _begin(self, tracker: Tracker, tcp: TcpState) -> None:
        client = tracker.client
        tracker.begin(self._frames.number, tcp.sack)
        unsettled = set(filter(_has_shared_writes, client.routes.values()))
        state = state_of(client)
        if not self._frames.is_current:  # which takes any busy route for unsettled
            unsettled = {route for route in client.routes.values() if route.is_busy}
        tracker.to_settle |= unsettled
        snapshot = Snapshot(
            tcp=_origin(client, tcp),
            state=state,
            consumed=client.consumed,
            produced=tracker.copy.end,
            is_untold=bool(unsettled),
        )
        self._exposed.pop(tracker, None)
        self._journalled[client] = tracker
        self._add(tracker, Op.SNAPSHOT, snapshot.model_dump_json().encode())
        for writer in self._writers.of(client):
            tracker.new_writes |= writer.waiting

    def _begin_writer(self, tracker: Tracker, writer: WriteCircuit, tcp: TcpState) -> None:
        number = self._writer_numbers[writer]
        snapshot = WriterSnapshot(
            client=tracker.number,
            tcp=_origin(writer, tcp),
            state=writer.state(),
            consumed=writer.consumed,
            written=writer.written,
            acknowledged=writer.acknowledged(),
        )
        self._frames.add(Op.WRITER, number, snapshot.model_dump_json().encode())
        tracker.add_writer(writer, copy := Copy(writer, number, writer.written))
        self._copier.watch(copy)
        self._journalled_writers[writer] = tracker
        writer.limit_output(writer.written)
        self._pump.dirty.append(writer)
        tracker.client.routes[writer.address].wake()

    def expose(self, is_meant: Callable[[ClientCircuit], bool] = lambda client: True) -> None:
        for tracker in list(self._journalled.values()):
            if is_meant(tracker.client):
                self._stop_journalling(tracker)
                self._exposed[tracker] = None
                self._frames.add(Op.EXPOSE, tracker.number)
                self.on_unprotected(tracker.client)
                if tracker.gates:
                    tracker.show_client()

    def abandon(self, address: str) -> None:
        """The partner has the address, and may not have read the journal yet.

        The requests that this node now drops must therefore leave no trace in it.
        """
        for tracker in [it for it in self._journalled.values() if it.client.server == address]:
            self._stop_journalling(tracker)

    def _stop_journalling(self, tracker: Tracker) -> None:
        """The partner is not told."""

        def set_free(writer: WriteCircuit) -> None:
            if writer not in self._journalled_writers:
                writer.limit_output(math.inf)

        client = tracker.client
        tracker.is_journalled, tracker.exposed_at = False, monotonic()
        tracker.expires_at = self._frames.expires_at
        del self._journalled[client]
        self._touched.pop(tracker, None)
        self._copier.forget(tracker.copy)
        # A message begins with a 0, so one byte that it holds unseen could corrupt nothing.
        client.limit_output(math.inf if tracker.has_sack else tracker.copy.end + 1)
        self.on_dropped(tracker.number)
        for writer, copy in tracker.writers.items():
            del self._journalled_writers[writer]
            self._copier.forget(copy)
            self.on_dropped(copy.number)
            tracker.gates.append((self._frames.number, partial(set_free, writer)))
        for writer in self._writers.of(client):
            client.routes[writer.address].wake()
        if tracker.gates or not tracker.has_sack:
            self._gated[tracker] = None
        for table in (tracker.writers, tracker.new_writes, tracker.waiting):
            table.clear()

    def on_link(self, link: FrameSocket | None) -> None:
        self.expose()
        known = list(filter(self.is_known, self.numbers))
        self._frames.on_link(link)
        self._copier.start_afresh()
        for tracker in self._trackers.values():
            tracker.closed_in = math.inf
        for client in self.numbers:
            self._announce(client)
        self._announced |= dict.fromkeys(known, 0)

    def follow_lease(self) -> None:
        lease, addresses = self._lease, self._service.addresses
        crossing = [move.home for move in lease.moves if move.stage is Stage.CROSSING]
        granted = {addresses[name] for name in (*lease.addresses, *crossing)}
        if granted != self._granted or self._is_partly_granted:
            self._is_partly_granted = any(it.server not in granted for it in self._trackers)
        self._granted = granted
        if not lease.covered and self._journalled:
            self.expose()
        for client in [each for each in self._muted if self.may_act(each.server)]:
            self._muted.remove(client)
            client.release(_NO_LEASE)
        self._open_gates()

    def tick(self, now: float) -> None:
        frames = self._frames
        if frames.link and self._is_overdue(now):
            frames.link.read()  # it may be this process that was slow
        frames.tick(now, self.is_waiting)
        self._copier.tick(now)
        if frames.link and self._is_overdue(now):
            trackers = self._trackers
            before = len(self._journalled)
            self.expose(lambda client: bool(trackers[client].gates or trackers[client].copy.holds))
            if count := before - len(self._journalled):
                log.info("%d circuits go on unprotected, because the partner is slow", count)
            if frames.overdue_for(now) > PATIENCE * self._service.silence:
                frames.link.close()
        for tracker in list(self._exposed):
            self._drop_if_clear(tracker)
        self._open_gates()

    def _mute(self, streams: list[Flushable]) -> None:
        """The partner may be going on with these."""
        for client in streams:
            if not isinstance(client, ClientCircuit) or client not in self._trackers:
                continue
            if not (client.closed or client in self._muted or self.may_act(client.server)):
                self._muted.add(client)
                client.hold(_NO_LEASE)

    def _new_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def _announce(self, client: ClientCircuit) -> None:
        self._announced[client] = self._frames.number
        self._frames.add(
            Op.OPEN, self.numbers[client], Circuit(client.server, client.peer).packed()
        )

    def _add(self, tracker: Tracker, op: Op, data: bytes = b"") -> None:
        self._frames.add(op, tracker.number, data)
        self._touched[tracker] = None

    def _touch(self, tracker: Tracker) -> None:
        if not self._touched:
            self._frames.commit_soon()
        self._touched[tracker] = None

    def _await_answer(self, tracker: Tracker) -> None:
        self._gated[tracker], self._frames.is_urgent = None, True

    def _drop_if_clear(self, tracker: Tracker) -> bool:
        """True if an exposed circuit needs no more care."""
        client = tracker.client
        if not self.may_act(client.server):
            return False
        if not client.closed:
            is_clear = tracker.is_clear()
        else:  # the partner knows of that, or the client's kernel has had time to learn it
            is_late = monotonic() > tracker.exposed_at + self._service.silence / 2
            is_known = tracker.closed_in <= self._frames.answered
            is_clear = is_known or (is_late and not client.is_handed_over)
        if is_clear:
            self._drop(tracker)
        return is_clear

    def _drop(self, tracker: Tracker) -> None:
        self._trackers.pop(tracker.client, None)
        self._exposed.pop(tracker, None)
        self._gated.pop(tracker, None)
        tracker.open_gates()
        tracker.client.limit_output(math.inf)

    def _is_overdue(self, now: float) -> bool:
        return self._frames.overdue_for(now) > self._frames.patience

    def _open_gates(self) -> None:
        for tracker in list(self._gated):
            client = tracker.client
            if tracker.is_journalled:
                if self.may_act(client.server):
                    tracker.open_gates(self._frames.answered)
                if not tracker.gates:
                    del self._gated[tracker]
            elif client.closed and not client.is_handed_over and client.server not in self._granted:
                client.reset("its address has gone")
                for writer in self._writers.of(client):
                    writer.drop("its address has gone")
                self._drop(tracker)
            else:
                self._drop_if_clear(tracker)


def _origin(stream: Stream, tcp: TcpState) -> TcpState:
    """With the sequence numbers of position 0."""
    return replace(
        tcp,
        send_from=(tcp.send_from - stream.written) % 2**32,
        receive_from=(tcp.receive_from - stream.received) % 2**32,
    )


def _without_value(write: Request) -> bytes:
    return wire.pack_header(*write.header._replace(size=0))


def _is_shared_write(request: Request) -> bool:
    return request.needs == wire.WRITE_ACCESS and not (isinstance(request, Own) and request.own)


def _has_shared_writes(route: Route) -> bool:
    """Some write on a shared circuit, or on its way to one, may not have reached the IOC."""
    is_sent = route.last_write > route.taken and route.last and route.last.lane is not Lane.WRITES
    return bool(is_sent) or any(map(_is_shared_write, route.waiting))
