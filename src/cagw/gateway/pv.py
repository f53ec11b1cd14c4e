"""A PV: the one channel at an IOC that all clients of a name share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.wire import Header
from cagw.gateway.ioc import IocCircuit, is_large

if TYPE_CHECKING:
    from cagw.gateway.cache import Cached
    from cagw.gateway.channel import Channel
    from cagw.gateway.pv_table import PvTable
    from cagw.gateway.subscription import Interest, Subscription

_EVENTS = 0b1111
_EVENTS_OF_OLD_SERVERS = 0b0111
_NOTHING_CACHED: Mapping[Interest, Cached] = {}


class PvState(StrEnum):
    CONNECTING = "connecting"
    DEAD = "dead"
    INACTIVE = "inactive"
    ACTIVE = "active"
    DISCONNECTED = "disconnected"


CONNECTED = (PvState.ACTIVE, PvState.INACTIVE)
UNCONNECTED = (PvState.CONNECTING, PvState.DEAD, PvState.DISCONNECTED)


class Pv:
    __slots__ = (
        "cached",
        "channels",
        "cid",
        "circuit",
        "dtype",
        "elements",
        "idle_spares",
        "is_own",
        "name",
        "rights",
        "search_id",
        "sid",
        "state",
        "subscriptions",
        "table",
    )

    def __init__(self, table: PvTable, name: bytes, search_id: int) -> None:
        self.table = table
        self.name = name
        self.search_id = search_id
        self.is_own = search_id == 0
        self.state = PvState.CONNECTING
        self.circuit: IocCircuit | None = None
        self.cid = 0
        self.sid: int | None = None
        self.dtype = self.elements = self.rights = 0
        self.channels: dict[int, Channel] = {}
        self.subscriptions: dict[Interest, Subscription] = {}
        # These two are replaced, never changed, so that while they are empty they take no memory.
        self.cached = _NOTHING_CACHED
        self.idle_spares: tuple[Spare, ...] = ()

    @property
    def is_connected(self) -> bool:
        return self.sid is not None

    @property
    def is_filtered(self) -> bool:
        return b"{" in self.name.partition(b".")[2]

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

    def attach(self, channel: Channel) -> None:
        self.channels[channel.token] = channel
        if self.state is PvState.INACTIVE:
            self.table.move(self, PvState.ACTIVE)

    def detach(self, channel: Channel) -> None:
        if self.channels.pop(channel.token, None) and not self.channels:
            self.trim_spares(0)
            self.table.move(self, PvState.INACTIVE)

    def on_write(self) -> None:
        for cached in self.cached.values():
            cached.on_write()

    def take_spare(self, on_ready: Callable[[], None]) -> Spare:
        idle, self.idle_spares = self.idle_spares, self.idle_spares[:-1]
        return idle[-1] if idle else Spare(self, on_ready)

    def trim_spares(self, keep: int = 1) -> None:
        surplus, self.idle_spares = self.idle_spares[keep:], self.idle_spares[:keep]
        for spare in surplus:
            spare.clear()

    def on_rights(self, rights: int) -> None:
        self.rights = rights
        for channel in self.channels.values():
            channel.send_rights()

    def on_created(self, sid: int, dtype: int, elements: int) -> None:
        if self.is_connected:
            return
        circuit = self.connection()
        if is_large(dtype, elements) and not circuit.bulk:
            circuit.clear_channel(self.cid, sid)
            self.connect(self.table.iocs.circuit(circuit.address, True, circuit.version))
            return
        self.sid, self.dtype, self.elements = sid, dtype, elements
        self.table.on_connected(self)

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        if channel := self.channels.get(request.p2):
            channel.on_write_error(request, status, text)

    def on_spare_lost(self) -> None:
        self.connection().clear_channel(self.cid, self.sid)
        self.on_lost()

    def on_lost(self) -> None:
        if self.circuit is None:
            return
        was_connected, self.sid = self.is_connected, None
        channels, self.channels = self.channels, {}
        for channel in channels.values():
            channel.on_lost()
        self.release()
        self.table.on_lost(self, was_connected)


class Spare:
    """A further channel to a PV, for what an IOC keeps by channel and clients must not share.

    That is an open put-callback, and the memory of a filter such as a deadband.
    """

    __slots__ = ("_cid", "_circuit", "_cleared", "_on_ready", "_pv", "sid")

    def __init__(self, pv: Pv, on_ready: Callable[[], None]) -> None:
        self.sid: int | None = None
        self._cleared = False
        self._pv = pv
        self._on_ready: Callable[[], None] | None = on_ready
        self._circuit = pv.connection()
        self._cid = self._circuit.create_channel(self, pv.name)

    def clear(self) -> None:
        self._cleared, self._on_ready = True, None
        self._circuit.clear_channel(self._cid, self.sid)

    def on_rights(self, rights: int) -> None:
        """The PV's own channel hears the same."""

    def on_created(self, sid: int, dtype: int, elements: int) -> None:
        if self._on_ready is not None:
            self.sid = sid
            self._circuit.pump.soon(self._on_ready)
            self._on_ready = None

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        """Plain writes use the PV's own channel."""

    def on_lost(self) -> None:
        """Clients can only be told that the whole PV is gone, and will come back for it."""
        if not self._cleared:
            self._pv.on_spare_lost()
