"""The writes on one circuit to an IOC that the IOC's TCP has yet to acknowledge.

While there are any, the kernel is told to drop them unless the worker keeps asking it not to. A
worker that is frozen or killed cannot drop them itself, and its kernel would go on sending.
"""

import math
import socket
import struct
from collections import deque
from typing import NamedTuple

from cagw.ca.wire import Header
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.system.socket_queues import RESET_ON_CLOSE, Queue, delivery, queued

_FINISH_ON_CLOSE = struct.pack("ii", 0, 0)


class Sent(NamedTuple):
    # The IOC has it once it has acknowledged the circuit's output up to here.
    end: int
    at: float
    channel: Channel
    header: Header


class WriteWatch:
    """The socket resets on close, and may have a timeout, only while it is armed.

    It is armed before the kernel gets a write, and disarmed once every write is acknowledged.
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
