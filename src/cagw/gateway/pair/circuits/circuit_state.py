"""A client's circuit as plain data: all that another process needs, besides the socket."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Request
from cagw.gateway.upstream.subscription import Interest
from cagw.rmt.ipc.local import MAX_SOCKETS

_ANSWERED = (Command.READ, Command.READ_NOTIFY, Command.WRITE_NOTIFY)
_MAX_ECHOES = 1000


@dataclass(slots=True)
class ChannelState:
    name: bytes
    cid: int
    rights: int
    dtype: int
    elements: int
    subscriptions: dict[int, Interest]
    # Those that await an answer.
    requests: list[Header]


@dataclass(frozen=True, slots=True)
class CircuitState:
    peer: Address
    version: int
    priority: int
    user: bytes
    host: bytes
    events_on: bool
    has_searched: bool
    last_sid: int
    channels: dict[int, ChannelState]
    opening: list[tuple[int, bytes]]
    # The IOCs that may not have all of its requests yet, each with the sid of a channel to it.
    busy_routes: list[tuple[Address, int | None]]
    unparsed_input: bytes
    unsent_output: bytes
    open_echoes: Annotated[int, Field(ge=0, le=_MAX_ECHOES)] = 0
    # Reads and writes, as whole messages, that were waiting beside a write circuit. They come
    # before the unparsed input. The client has since cleared the channels in `cleared`.
    waiting: list[bytes] = field(default_factory=list)
    cleared: list[int] = field(default_factory=list)


def may_be_copied(client: ClientCircuit) -> bool:
    """Not while it is held, or has input left that is no part of its stream."""
    return not (client.is_held or client.is_skipping) and client.consumed >= client.repeated_input


def is_too_large_to_copy(client: ClientCircuit) -> bool:
    """Its state is copied in one step, which must not cost either node its health."""
    return len(client.channels) > client.pump.limits.max_moved_channels


def state_of(client: ClientCircuit) -> CircuitState:
    """Without what is in its buffers."""
    sids = {channel.route: sid for sid, channel in client.channels.items()}
    return CircuitState(
        peer=client.peer,
        version=client.version,
        priority=client.priority,
        user=client.user,
        host=client.host,
        events_on=client.events_on,
        has_searched=client.has_searched,
        last_sid=client.last_sid,
        channels={sid: state_of_channel(channel) for sid, channel in client.channels.items()},
        opening=[(opening.cid, opening.name) for opening in client.opening],
        busy_routes=[(ioc, sids.get(it)) for ioc, it in client.routes.items() if it.is_busy],
        unparsed_input=client.waiting_sync(),
        unsent_output=b"",
        open_echoes=min(client.open_echoes, _MAX_ECHOES),
    )


def message_of(request: Request) -> bytes:
    return wire.pack_header(*request.header._replace(size=len(request.value))) + request.value


def state_of_channel(channel: Channel) -> ChannelState:
    return ChannelState(
        channel.name,
        channel.cid,
        channel.rights,
        channel.pv.dtype,
        channel.pv.elements,
        {number: tap.interest for number, tap in channel.taps.items()},
        [each.header for each in channel.requests if each.header.command in _ANSWERED],
    )


def batches(circuits: Iterable[ClientCircuit], most_channels: int) -> Iterator[list[ClientCircuit]]:
    """Lots that one message to the driver can carry, and one pass can copy."""
    batch: list[ClientCircuit] = []
    channels = 0
    for client in circuits:
        if not client.closed:
            batch.append(client)
            channels += len(client.channels)
        if len(batch) == MAX_SOCKETS or channels > most_channels:
            yield batch
            batch, channels = [], 0
    if batch:
        yield batch
