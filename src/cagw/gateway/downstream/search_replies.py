"""Sends the replies to searches over UDP: packed into few datagrams, and at a safe moment.

When libca clears its last channel to a server, it shuts its side of the circuit and waits for the
server's close. If a search reply names that server meanwhile, libca puts the new channel on the
dying circuit, loses it, and does not search again for up to 10 s. An IOC closes at once, but the
gateway first waits for the IOCs to take the client's last writes. So replies to a host wait while
one of its circuits is closing.

The search can also overtake the news of the close, because another thread of libca sends it. A host
that has lately closed a circuit may be doing so in a loop, so its replies wait a moment too.
"""

import contextlib
import math
import socket
from collections import Counter, OrderedDict, defaultdict
from time import monotonic
from typing import NamedTuple, NoReturn

import trio

from cagw.ca import wire
from cagw.ca.wire import Command
from cagw.gateway.loop.pump import Pump

_REPLIES_PER_DATAGRAM = (wire.MAX_DATAGRAM - 16) // 24
# Time for libca to dispose of a circuit that has been closed. A reply that names the partner waits
# this long too, because the partner's circuits are not known here.
_SETTLING_SECONDS = 0.005
# The close may wait for an IOC that hangs, and the host may have other clients.
_LONGEST_WAIT = 0.25
_LATELY_SECONDS = 2.0
# More than these are for a client that is connecting in bulk. libca sends its next searches only
# when these are answered, so a wait on suspicion alone would slow it down.
_FEW_REPLIES = 4


class Server(NamedTuple):
    address: int
    port: int
    is_partner: bool = False


# What the replies in a datagram share: the socket, the client, its sequence number and the server.
# caproto's client takes one server for them all.
Envelope = tuple[socket.socket, tuple[str, int], int, Server]


class SearchReplies:
    """A reply leaves at the end of its pass, or is held for about `_LONGEST_WAIT` at most."""

    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._outbox = defaultdict[Envelope, list[bytes]](list)
        # For each host: how many of its circuits are closing, and when one last closed.
        self._closing = Counter[str]()
        self._closed_at = OrderedDict[str, float]()
        self._held: list[tuple[float, Envelope, list[bytes]]] = []
        self._has_work = trio.Event()

    def post(self, envelope: Envelope, search_id: int) -> None:
        if not self._outbox:
            self._pump.dirty.append(self)
        server = envelope[3]
        self._outbox[envelope].append(wire.search_reply(search_id, server.address, server.port))

    def on_closing(self, host: str) -> None:
        """A client has shut its side of a circuit. `on_closed` must follow."""
        self._closing[host] += 1

    def on_closed(self, host: str) -> None:
        self._closing[host] -= 1
        if not self._closing[host]:
            del self._closing[host]
        self._closed_at[host] = now = monotonic()
        self._closed_at.move_to_end(host)
        while next(iter(self._closed_at.values())) < now - _LATELY_SECONDS:
            self._closed_at.popitem(last=False)

    def flush(self) -> None:
        now = monotonic()
        for envelope, replies in self._outbox.items():
            quiet = self._quiet_seconds(envelope[1][0], now)
            may_be_closing = envelope[3].is_partner or quiet < _LATELY_SECONDS
            if quiet < _SETTLING_SECONDS or (may_be_closing and len(replies) <= _FEW_REPLIES):
                self._held.append((now, envelope, replies))
                self._has_work.set()
            else:
                _send(envelope, replies)
        self._outbox.clear()

    async def run(self) -> NoReturn:
        while True:
            await self._has_work.wait()
            while self._held:
                await trio.sleep(_SETTLING_SECONDS / 2)
                self._release(monotonic())
            self._has_work = trio.Event()

    def _release(self, now: float) -> None:
        held, self._held = self._held, []
        for since, envelope, replies in held:
            is_settled = self._quiet_seconds(envelope[1][0], now) >= _SETTLING_SECONDS
            if now - since >= (_SETTLING_SECONDS if is_settled else _LONGEST_WAIT):
                _send(envelope, replies)
            else:
                self._held.append((since, envelope, replies))

    def _quiet_seconds(self, host: str, now: float) -> float:
        """For how long none of the host's circuits has been closing."""
        return 0.0 if host in self._closing else now - self._closed_at.get(host, -math.inf)


def _send(envelope: Envelope, replies: list[bytes]) -> None:
    sock, client, sequence, _ = envelope
    # libca times its searches, and paces itself, by the sequence number that comes back.
    version = wire.message(Command.VERSION, wire.SEQUENCE_IS_VALID, wire.MINOR_VERSION, sequence)
    for start in range(0, len(replies), _REPLIES_PER_DATAGRAM):
        datagram = version + b"".join(replies[start : start + _REPLIES_PER_DATAGRAM])
        # EPERM is the firewall rule of a slave. Whatever the cause, the client asks again.
        with contextlib.suppress(OSError):
            sock.sendto(datagram, client)
