"""A client's circuit as plain data: all that another process needs, besides the socket."""

from dataclasses import dataclass

from cagw.ca.addresses import Address
from cagw.ca.wire import Header
from cagw.gateway.channel import Channel
from cagw.gateway.client import ClientCircuit
from cagw.gateway.requests import Subscribe
from cagw.gateway.subscription import Interest


@dataclass(frozen=True, slots=True)
class RequestState:
    header: Header
    value: bytes
    forwarded: bool


@dataclass(frozen=True, slots=True)
class ChannelState:
    name: bytes
    cid: int
    rights: int
    subscriptions: dict[int, Interest]
    requests: list[RequestState]


@dataclass(frozen=True, slots=True)
class CircuitState:
    peer: Address
    version: int
    priority: int
    user: bytes
    host: bytes
    events_on: bool
    last_sid: int
    channels: dict[int, ChannelState]
    opening: dict[int, bytes]
    unparsed_input: bytes
    unsent_output: bytes


def state_of(client: ClientCircuit) -> CircuitState:
    return CircuitState(
        peer=client.peer,
        version=client.version,
        priority=client.priority,
        user=client.user,
        host=client.host,
        events_on=client.events_on,
        last_sid=client.last_sid,
        channels={sid: _state_of_channel(channel) for sid, channel in client.channels.items()},
        opening={opening.cid: opening.name for opening in client.opening},
        unparsed_input=client.unparsed_input(),
        unsent_output=client.unsent_output(),
    )


def _state_of_channel(channel: Channel) -> ChannelState:
    return ChannelState(
        name=channel.name,
        cid=channel.cid,
        rights=channel.rights,
        subscriptions={number: tap.interest for number, tap in channel.taps.items()},
        requests=[
            RequestState(request.header, bytes(request.value), request.forwarded)
            for request in channel.requests
            if not isinstance(request, Subscribe)
        ],
    )
