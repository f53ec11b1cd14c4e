"""The two loops that are most of the gateway's CPU.

Cython compiles this file, with the types of `hot.pxd`, when the package is built. It also runs as
it stands, and `compiled.py` chooses. Either way it is dense, and calls nothing of ours for a client
that keeps up.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.gateway.loop import buffers

if TYPE_CHECKING:
    from cagw.gateway.loop.meters import Meters
    from cagw.gateway.loop.pump import Flushable
    from cagw.gateway.upstream.subscription import Feed

_peek = wire.peek
_EVENT_ADD, _SEARCH, _VERSION = wire.Command.EVENT_ADD, wire.Command.SEARCH, wire.Command.VERSION
_LONGEST_NAME = wire.MAX_NAME + 1
# Set in a payload size that is large, extended or misaligned.
_UNUSUAL_SIZE = 0xC007
_POSTS_PER_RUN = 50_000
# Each client gets a copy. Beyond both of these that could take too much memory at once.
_COPIED_BYTES, _COPIES = buffers.COPIED_BYTES, 100


def relay_events(
    data: bytes,
    position: int,
    subscriptions: dict[int, Feed],
    dirty: list[Flushable],
    meters: Meters,
) -> int:
    """Pass a run of small events from an IOC to their clients, and return where it ends.

    It leaves anything unusual to `Subscription.on_event`.
    """
    raw, last = data, len(data) - 16
    assert position >= 0
    events = posts = 0
    while position <= last and posts < _POSTS_PER_RUN:
        command, size, number = _peek(data, position)
        if command != _EVENT_ADD or size & _UNUSUAL_SIZE or position + size > last:
            break
        subscription = subscriptions.get(number)
        if subscription is None:
            break
        clients = subscription.clients or subscription.list_clients()
        if not clients or (size > _COPIED_BYTES and len(clients) > _COPIES):
            break
        head = raw[position : position + 12]
        start = position + 16
        position = start + size
        body = raw[start:position]
        events += 1
        posts += len(clients)
        wire_ids, offset, all_flow = subscription.wire_ids, 0, True
        raw_ids = wire_ids
        assert len(wire_ids) == 4 * len(clients)
        for client in clients:
            if client.flowing:
                pending = client.pending
                if not pending:
                    dirty.append(client)
                pending.append(head)
                pending.append(raw_ids[offset : offset + 4])
                pending.append(body)
            else:
                all_flow = False
            offset += 4
        if not all_flow:
            for tap in subscription.taps:
                if not tap.client.flowing:
                    tap.client.post_event(tap, head + tap.number.to_bytes(4), body)
    meters.ioc_events += events
    meters.posts += posts
    return position


def parse_searches(datagram: bytes) -> tuple[int, int, list[tuple[int, bytes]]]:
    """The last two fields of its version message, and the id and name of each search."""
    position, length = 0, len(datagram)
    sequence = tag = 0
    searches = []
    while position + 16 <= length:
        command, size, number = _peek(datagram, position)
        start = position + 16
        position = start + size
        if command == _SEARCH:
            name = datagram[start : start + min(size, _LONGEST_NAME)]
            searches.append((number, name.partition(b"\0")[0]))
        elif command == _VERSION:
            sequence, tag = int.from_bytes(datagram[start - 8 : start - 4]), number
    if position != length:
        part = "header" if position < length else "payload"
        raise wire.ProtocolError(f"the datagram ends inside a {part}")
    return sequence, tag, searches
