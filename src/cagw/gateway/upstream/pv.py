"""A PV: the one channel at an IOC that all clients of a name share."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, Protocol

from cagw.ca import wire
from cagw.ca.wire import Header
from cagw.gateway.relay.records import PvRecord, small_dict
from cagw.gateway.upstream.ioc import IocCircuit, Lane, is_large

if TYPE_CHECKING:
    from cagw.gateway.upstream.cache import Cached
    from cagw.gateway.upstream.pv_table import PvTable
    from cagw.gateway.upstream.subscription import Interest, Subscription

_BRACE = ord("{")
_EVENTS = 0b1111
_EVENTS_OF_OLD_SERVERS = 0b0111
_NOTHING_CACHED: Mapping[Interest, Cached] = {}
# pcas drops the circuit over a name whose padded length is above 501 bytes.
_LONGEST_PORTABLE_NAME = 495
# The filters of EPICS base that treat each event by itself. Any other may remember earlier ones.
_FORGETFUL_FILTERS = re.compile(rb"""\{(?:\s*["']?(?:arr|ts|utag)["']?\s*:\s*\{[^{}]*\},?)*\s*\}""")


class PvState(StrEnum):
    CONNECTING = "connecting"
    DEAD = "dead"
    INACTIVE = "inactive"
    ACTIVE = "active"
    DISCONNECTED = "disconnected"


CONNECTED = (PvState.ACTIVE, PvState.INACTIVE)
UNCONNECTED = (PvState.CONNECTING, PvState.DEAD, PvState.DISCONNECTED)


class PvUser(Protocol):
    """A client's channel, as its PV sees it. `Channel` implements it."""

    # Unique among the users of one PV. A plain write carries it, and so does the IOC's error.
    token: int

    def send_rights(self) -> None: ...
    def on_write_error(self, request: Header, status: int, text: bytes) -> None: ...
    def on_lost(self) -> None: ...


class Pv(PvRecord):
    """One PV name, and its channel at the IOC.

    `circuit` is set once an IOC has answered the search, and `sid` once it has confirmed the
    channel. Only a PV with a `sid` is connected, and only a connected PV has `channels` or
    `subscriptions`.
    """

    __slots__ = (
        "cached",
        "channels",
        "circuit",
        "idle_spares",
        "name",
        "state",
        "subscriptions",
        "table",
    )

    def __init__(self, table: PvTable, name: bytes, search_id: int) -> None:
        PvRecord.__init__(self, search_id)
        self.table = table
        self.name = name
        self.state = PvState.CONNECTING
        self.circuit: IocCircuit | None = None
        self.channels: dict[int, PvUser] = small_dict()
        self.subscriptions: dict[Interest, Subscription] = small_dict()
        # These two are replaced, never changed, so that while they are empty they take no memory.
        self.cached = _NOTHING_CACHED
        self.idle_spares: tuple[Spare, ...] = ()

    @property
    def is_connected(self) -> bool:
        return self.sid is not None

    @property
    def is_being_lost(self) -> bool:
        """Its circuit has closed. The PVs of a large IOC hear of that a few at a time."""
        return self.circuit is not None and self.circuit.closed

    @property
    def is_filtered(self) -> bool:
        return _BRACE in self.name and _BRACE in self.name.partition(b".")[2]

    @property
    def has_memory(self) -> bool:
        """Its filters pass an event or not by what the subscription has had before."""
        field = self.name.partition(b".")[2]
        return b"{" in field and not _FORGETFUL_FILTERS.fullmatch(field, field.index(b"{"))

    @property
    def lane(self) -> Lane:
        """The one to try first. Only the IOC's answer shows that a PV is a large array."""
        return Lane.LONG_NAMES if len(self.name) > _LONGEST_PORTABLE_NAME else Lane.ORDINARY

    def connection(self) -> IocCircuit:
        assert self.circuit is not None
        return self.circuit

    def elements_to_ask(self, elements: int) -> int:
        if elements == 0 and self.connection().version < wire.COUNT_ZERO_VERSION:
            return self.elements
        return elements

    def needs_spare(self, interest: Interest) -> bool:
        """True for a subscription that has a filter's memory, or that the server may refuse.

        The portable server drops the circuit over the cancellation of one that it has refused.
        Clearing a channel is always safe.
        """
        is_old = self.connection().version < wire.COUNT_ZERO_VERSION
        known_events = _EVENTS_OF_OLD_SERVERS if is_old else _EVENTS
        return (
            self.is_filtered
            or interest.elements > self.elements
            or not interest.mask & known_events
        )

    def connect(self, circuit: IocCircuit | None) -> None:
        self.circuit = circuit
        if circuit is None:
            self.table.on_lost(self, was_connected=False)
        else:
            self.rights = wire.READ_ACCESS | wire.WRITE_ACCESS
            self.cid = circuit.create_channel(self, self.name)

    def release(self) -> None:
        self.trim_spares(0)
        for cached in self.cached.values():
            cached.close()
        if self.circuit is not None:
            self.circuit.clear_channel(self.cid, self.sid)
        self.circuit = self.sid = None

    def new_token(self) -> int:
        while True:
            self.last_token = token = self.last_token % wire.MAX_ID + 1
            if token not in self.channels:
                return token

    def attach(self, channel: PvUser) -> None:
        self.channels[channel.token] = channel
        if self.state is PvState.INACTIVE:
            self.table.move(self, PvState.ACTIVE)

    def detach(self, channel: PvUser) -> None:
        if self.channels.pop(channel.token, None) and not self.channels:
            self.trim_spares(0)
            self.table.move(self, PvState.INACTIVE)

    def on_write(self) -> None:
        for cached in self.cached.values():
            cached.on_write()

    def take_spare(self, on_ready: Callable[[], None]) -> Spare:
        idle, self.idle_spares = self.idle_spares, self.idle_spares[:-1]
        return idle[-1] if idle else Spare(self, self.connection(), on_ready, self.on_spare_lost)

    def trim_spares(self, keep: int = 1) -> None:
        surplus, self.idle_spares = self.idle_spares[keep:], self.idle_spares[:keep]
        for spare in surplus:
            spare.clear()

    def on_rights(self, rights: int) -> None:
        self.rights = rights & (wire.READ_ACCESS | wire.WRITE_ACCESS)
        for channel in self.channels.values():
            channel.send_rights()

    def on_created(self, sid: int, dtype: int, elements: int) -> None:
        if self.is_connected:
            return
        circuit = self.connection()
        if is_large(dtype, elements) and circuit.lane is Lane.ORDINARY and not self.is_own:
            other = circuit.beside(Lane.ARRAYS)
            if other is not circuit:
                circuit.clear_channel(self.cid, sid)
                self.connect(other)
                return
        self.sid, self.dtype, self.elements = sid, dtype, elements
        self.table.on_connected(self)

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        if channel := self.channels.get(request.p2):
            channel.on_write_error(request, status, text)

    def on_spare_lost(self) -> None:
        """Clients can only be told that the whole PV is gone, and will come back for it."""
        self.connection().clear_channel(self.cid, self.sid)
        self.on_lost()

    def on_lost(self) -> None:
        if self.circuit is None:
            return
        was_connected, self.sid = self.is_connected, None
        channels, self.channels = self.channels, small_dict()
        for channel in channels.values():
            channel.on_lost()
        self.release()
        self.table.on_lost(self, was_connected)


class Spare:
    """A further channel to a PV, for what an IOC keeps by channel and clients must not share.

    That is an open put-callback, and the memory of a filter such as a deadband.
    """

    __slots__ = ("_cid", "_on_lost", "_on_ready", "circuit", "sid")

    def __init__(
        self,
        pv: Pv,
        circuit: IocCircuit,
        on_ready: Callable[[], None],
        on_lost: Callable[[], None],
    ) -> None:
        self.sid: int | None = None
        self.circuit = circuit
        self._on_ready: Callable[[], None] | None = on_ready
        self._on_lost: Callable[[], None] | None = on_lost
        self._cid = circuit.create_channel(self, pv.name)

    def clear(self) -> None:
        self._on_ready = self._on_lost = None
        self.circuit.clear_channel(self._cid, self.sid)

    def on_rights(self, rights: int) -> None:
        """The PV's own channel hears the same."""

    def on_created(self, sid: int, dtype: int, elements: int) -> None:
        if self._on_ready is not None:
            self.sid = sid
            self.circuit.pump.soon(self._on_ready)
            self._on_ready = None

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        """Plain writes use the PV's own channel."""

    def on_lost(self) -> None:
        if self._on_lost is not None:
            self._on_lost()
