"""With -cache, answers repeated reads from a subscription."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import dbr, wire
from cagw.ca.wire import Eca, Header, Payload
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.relay.records import FeedRecord
from cagw.gateway.upstream.ioc import is_large
from cagw.gateway.upstream.subscription import Interest, Sinks

if TYPE_CHECKING:
    from cagw.gateway.upstream.pv import Pv

IDLE_SECONDS = 60.0
_MASK = wire.VALUE_EVENTS | wire.ALARM_EVENTS | wire.PROPERTY_EVENTS


class ReadCache:
    """An entry lasts until no client has read it for `IDLE_SECONDS`, or its PV is released."""

    def __init__(self) -> None:
        self.deadlines = Deadlines(IDLE_SECONDS)

    def entry(self, pv: Pv, dtype: int, elements: int) -> Cached | None:
        """None for what no event would keep up to date, and for large arrays."""
        interest, circuit = Interest(dtype, elements, _MASK), pv.connection()
        has_properties = circuit.version >= wire.COUNT_ZERO_VERSION
        if dtype >= (dbr.PUT_ACKT if has_properties else dbr.TIME_TYPES.stop):
            return None
        if pv.is_own or is_large(pv.dtype, pv.elements) or pv.needs_spare(interest):
            return None
        entry = pv.cached.get(interest) or Cached(pv, interest, self.deadlines)
        self.deadlines.cancel(entry)
        self.deadlines.set(entry, entry.close)
        return entry


class Cached(FeedRecord):
    """It is empty at first and after a write, until a read from the IOC fills it."""

    taps: Sinks = ()

    def __init__(self, pv: Pv, interest: Interest, deadlines: Deadlines) -> None:
        assert pv.sid is not None
        super().__init__()
        self.interest = interest
        self.value: tuple[Header, Payload] | None = None
        self.writes = 0
        self._pv = pv
        self._deadlines = deadlines
        self._number = pv.connection().subscribe(self, pv.sid)
        pv.cached = {**pv.cached, interest: self}

    def on_write(self) -> None:
        self.value = None
        self.writes += 1

    def fill(self, header: Header, payload: Payload) -> None:
        self.value = (header, payload) if header.p1 == Eca.NORMAL else None

    def on_event(self, header: Header, payload: Payload) -> None:
        if self.value is not None:
            self.fill(header, payload)

    def on_error(self, status: int, text: bytes) -> None:
        self.value = None

    def close(self) -> None:
        self._deadlines.cancel(self)
        self._pv.cached = {key: it for key, it in self._pv.cached.items() if it is not self}
        self._pv.connection().unsubscribe(self._number, self._pv.sid)
