"""Keeps a write that this node took from reaching the IOC after the client's later ones.

Theory of operation:

- A write can wait in a route, in a circuit's output, in the kernel's socket, and below the socket,
  in the queue of packets that wait for an answer to ARP. A mended cable lets all of them out.
- The old node lets a write go unacknowledged for longer than a silence only while it is sure that
  the client has not gone elsewhere. Otherwise it resets its circuit to the IOC, and has the driver
  empty the queue, which outlives the socket. If the worker cannot run, its kernel does the first.
- The new node cannot see that happen, so it waits for as long as that can take before it forwards
  the writes of a client that may have had one under way.
"""

import logging
import math
import socket
import struct
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Container
from time import monotonic
from typing import NamedTuple, NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.ca.wire import Header
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Request
from cagw.gateway.downstream.route import Route
from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.links.driver_link import DriverError
from cagw.gateway.upstream.ioc import IocCircuit, Lane
from cagw.system.socket_queues import RESET_ON_CLOSE, Queue, delivery, queued

log = logging.getLogger(__name__)

# Linux looks at a socket's timeout only after its first retransmission, which takes this long.
_RETRANSMISSION_SECONDS = 0.2
# For how long Linux keeps a packet while ARP gets no answer, by default.
_ARP_SECONDS = 3.0

# The address that a client connected to, and its own.
Ends = tuple[str, Address]
_FINISH_ON_CLOSE = struct.pack("ii", 0, 0)


class Sent(NamedTuple):
    # The IOC has it once it has acknowledged the circuit's output up to here.
    end: int
    at: float
    channel: Channel
    header: Header


class WriteWatch:
    """The writes on one circuit to an IOC that the IOC's TCP has yet to acknowledge.

    A worker that is frozen or killed cannot drop them itself, and its kernel would go on sending.
    So while the watch is armed, the socket resets on close, and has a timeout that the worker keeps
    putting off. The watch is armed before the kernel gets a write, and is disarmed once every write
    is acknowledged.
    """

    def __init__(self, circuit: IocCircuit, margin: float) -> None:
        """The kernel goes on for `margin` seconds after each call of `renew`."""
        self.circuit = circuit
        # For each client, the oldest first.
        self.writes: dict[ClientCircuit, deque[Sent]] = {}
        # Nothing comes back.
        self.is_stuck = False
        self._margin = margin
        # The kernel's timeout counts from no earlier than this.
        self._well_at: float | None = None
        self._is_armed = self._has_filled = False

    def add(self, sent: Sent) -> None:
        """Call it before the kernel is given the write."""
        if not (self._is_armed or self.circuit.closed):
            self._is_armed = True
            self.circuit.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
            self._set_timeout(sent.at)
        self.writes.setdefault(sent.channel.client, deque()).append(sent)

    def forget_acknowledged(self) -> None:
        acknowledged = 0 if self.circuit.closed else self.circuit.acknowledged()
        for client, writes in list(self.writes.items()):
            while writes and writes[0].end <= acknowledged:
                writes.popleft()
            if not writes:
                del self.writes[client]

    def renew(self, now: float) -> None:
        """Forget the writes that the IOC has, and let the kernel go on with the rest."""
        if not self._is_armed:
            return
        self.forget_acknowledged()
        sock = self.circuit.sock
        if self.writes:
            oldest = min(each[0].at for each in self.writes.values())
            self.is_stuck = delivery(sock).is_unanswered(now - oldest)
            self._set_timeout(now)
        else:
            self._well_at, self.is_stuck, self._is_armed = None, False, False
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _FINISH_ON_CLOSE)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 0)

    def _set_timeout(self, now: float) -> None:
        """It must never run out while the worker runs, so where that is unsure there is none.

        Linux counts from a segment's first retransmission, or from its first transmission if that
        is still in the host. It also applies the timeout to a peer whose window is shut, and may
        count that from an earlier time when it was.
        """
        sock, seconds = self.circuit.sock, 0.0
        state = delivery(sock)
        if not state.segments_in_flight and queued(sock, Queue.UNSENT):
            self._has_filled = True
        elif not state.recovery:
            age = state.silence + state.round_trip_us / 1e6 if state.segments_in_flight else 0
            self._well_at = max(now - age, self._well_at or -math.inf)
        if self._well_at is not None and not self._has_filled:
            seconds = now - self._well_at + self._margin
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(seconds * 1000))


class StaleWrites:
    """Every write of a circuit on a service address passes `may_write` and then `on_write`.

    From then until the IOC's host acknowledges it, the write is in its circuit's `WriteWatch`. A
    route that `may_write` has refused is in `_waiting`, and `tick` wakes it.
    """

    def __init__(
        self, pump: Pump, addresses: Container[str], silence: float, may_act: Callable[[str], bool]
    ) -> None:
        # The addresses that are about to move because this node is cut off. Their writes wait, and
        # go with their circuits.
        self.leaving: Container[str] = ()
        self._pump = pump
        self._addresses = addresses
        self._silence = silence
        # The partner counts from the last heartbeat, which may be older than the last tick.
        self._stall = silence / 2
        self._may_act = may_act
        self._ticked_at = monotonic()
        self._doubt_until = -math.inf
        self._waiting: dict[Route, tuple[ClientCircuit, Address]] = {}
        # The IOCs whose hosts acknowledge nothing. A write would join those whose fate is unknown.
        self._stuck: set[Address] = set()
        self._allowed_at = 0.0
        # For each recent takeover: until when writes wait, and the circuits whose writes need not.
        self._takeovers: list[tuple[float, Collection[Ends]]] = []
        # The writes of this pass, each with when it was let through.
        self._writing: dict[IocCircuit, list[tuple[float, Channel, Header]]] = {}
        self._watches: dict[IocCircuit, WriteWatch] = {}
        # The clients of writes that were taken before this may have gone to the partner.
        self._unsure_before = -math.inf
        # None unless a circuit has been lost with writes, and the driver has yet to drop them.
        self._after_purge: list[Callable[[], None]] | None = None
        self._purge_due = trio.Event()

    def may_write(self, channel: Channel) -> bool:
        if not (channel.client.server in self._addresses or self._takeovers):
            return True
        self._allowed_at, ioc = monotonic(), channel.circuit.address
        if self._must_wait(channel.client, ioc, self._allowed_at):
            self._waiting[channel.route] = channel.client, ioc
            return False
        return True

    def on_write(self, request: Request, circuit: IocCircuit) -> None:
        """The write that was last allowed has been put into that circuit's output."""
        if request.channel.client.server in self._addresses and circuit.address.port:
            write = self._allowed_at, request.channel, request.header
            self._writing.setdefault(circuit, []).append(write)

    def before_flush(self, streams: object = ()) -> None:
        """This runs in every pass that has output."""
        if not self._writing:
            return
        writing, self._writing, now = self._writing, {}, monotonic()
        for circuit, writes in writing.items():
            end = circuit.produced()
            if (watch := self._watches.get(circuit)) is None:
                watch = self._watches[circuit] = WriteWatch(circuit, self._stall)
            for write in writes:
                watch.add(Sent(end, *write))
            if now > writes[0][0] + self._silence:  # it has been stalled within this pass
                self._review(watch, now)

    def tick(self, now: float) -> None:
        if now > self._ticked_at + self._stall:
            self._doubt_until = now + 2 * self._silence
        self._ticked_at = now
        self._takeovers = [each for each in self._takeovers if each[0] > now]
        for watch in self._watches.values():
            self._review(watch, now)
        self._note_losses()
        self._stuck = {it.circuit.address for it in self._watches.values() if it.is_stuck}
        for route, (client, ioc) in list(self._waiting.items()):
            if not self._must_wait(client, ioc, now):
                del self._waiting[route]
                route.wake()

    def unacknowledged(self, client: ClientCircuit, ioc: Address) -> list[Sent]:
        """The client's writes on any circuit to that IOC, which the caller is to answer for."""
        self.before_flush()
        found: list[Sent] = []
        for circuit, watch in self._watches.items():
            # A write circuit that has moved has taken its writes along.
            if (
                circuit.address == ioc
                and client in watch.writes
                and circuit.lane is not Lane.WRITES
            ):
                watch.forget_acknowledged()
                found += watch.writes.get(client, ())
        return found

    def discard(self, address: str) -> None:
        for route, (client, _) in self._waiting.items():
            if client.server == address and not client.is_handed_over:
                route.discard()

    def on_doubt(self) -> None:
        """The partner may have taken an address, or may be about to."""
        self._unsure_before = monotonic()

    def on_takeover(self, exempt: Collection[Ends]) -> None:
        """`exempt` are the circuits that cannot have a write under way at the partner.

        Any other may be that of a client which was reset and has connected again.
        """
        self._takeovers.append((monotonic() + self._silence + _RETRANSMISSION_SECONDS, exempt))

    def after_purge(self, step: Callable[[], None]) -> None:
        """Call back once nothing is left in this host of the writes on circuits that were lost."""
        self.before_flush()
        self._note_losses()
        if self._after_purge is None:
            self._pump.soon(step)
        else:
            self._after_purge.append(step)

    def purge_soon(self) -> None:
        self._after_purge = self._after_purge or []
        self._purge_due.set()

    async def run(self, purge: Callable[[], Awaitable[None]]) -> NoReturn:
        while True:
            await self._purge_due.wait()
            self._purge_due = trio.Event()
            with trio.move_on_after(_ARP_SECONDS):
                try:
                    await purge()
                except DriverError as error:
                    log.warning("cannot drop the packets that wait for ARP: %s", error)
                    await trio.sleep_forever()
            if not self._purge_due.is_set():
                steps, self._after_purge = self._after_purge or [], None
                for step in steps:
                    self._pump.soon(step)

    def _note_losses(self) -> None:
        for circuit in [each for each in self._watches if each.closed]:
            if self._watches.pop(circuit).writes:
                self.purge_soon()

    def _must_wait(self, client: ClientCircuit, ioc: Address, now: float) -> bool:
        if ioc in self._stuck or (client.server in self.leaving and not client.is_handed_over):
            return True
        for until, exempt in self._takeovers:
            if now < until and (client.server, client.peer) not in exempt:
                return True
        # After a stall, the IOC's replies wake the routes before `rmtd` can say what was lost.
        has_stalled = now > self._ticked_at + self._stall or now < self._doubt_until
        return has_stalled and client.server in self._addresses and not self._may_act(client.server)

    def _is_stale(self, client: ClientCircuit, taken_at: float, now: float) -> bool:
        """The later writes of a circuit that has moved wait for those that it left here."""
        return now > taken_at + self._silence and (
            taken_at <= self._unsure_before
            or not (client.is_handed_over or self._may_act(client.server))
        )

    def _review(self, watch: WriteWatch, now: float) -> None:
        if watch.circuit.closed:
            return
        watch.renew(now)
        if any(self._is_stale(client, sent[0].at, now) for client, sent in watch.writes.items()):
            drop(watch.circuit, "it has not acknowledged the writes of clients that may have moved")


def drop(circuit: IocCircuit, reason: str) -> None:
    """Reset it, without sending what it still has."""
    circuit.set_frozen(True)
    circuit.abort(reason)
