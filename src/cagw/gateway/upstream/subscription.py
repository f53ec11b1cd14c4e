"""One subscription at an IOC, and the clients' subscriptions (taps) that it feeds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple, Protocol

from cagw.ca import dbr
from cagw.ca.wire import Eca, Header, Payload
from cagw.gateway.relay.records import FeedRecord

if TYPE_CHECKING:
    from cagw.gateway.upstream.pv import Pv, Spare

# How long after a read the IOC may still send events that it had queued before it.
_SETTLING_SECONDS = 1.0


# Most subscriptions have one, for which a table would be a waste.
Sinks = tuple["Sink", ...] | dict["Sink", None]


class Outlet(Protocol):
    """A client's circuit, as a subscription sees it."""

    flowing: bool

    def post_event(self, tap: Sink, head: bytes, payload: Payload) -> None: ...


class Sink(Protocol):
    """A client's subscription, as the subscription at the IOC sees it. `Tap` implements it."""

    # The id that the client gave it, which is all that the relay changes in an event.
    number: int
    subscription: Subscription | None

    @property
    def client(self) -> Outlet: ...
    def post(self, event: Header, payload: Payload) -> None: ...
    def post_error(self, status: int, text: bytes) -> None: ...


class Feed(Protocol):
    """What a subscription at an IOC delivers to. It is a `FeedRecord`."""

    interest: Interest
    taps: Sinks

    def on_event(self, header: Header, payload: Payload) -> None: ...
    def on_error(self, status: int, text: bytes) -> None: ...


class Interest(NamedTuple):
    dtype: int
    elements: int
    mask: int


# Thousands of subscriptions have the same few.
shared_interest = lru_cache(maxsize=256)(Interest)


@dataclass(frozen=True, slots=True)
class _FirstValue:
    stamp: bytes
    # Kept only while the subscription's own first event, which may repeat it, is still to come.
    value: Payload | None
    doubt_until: float


# Stands for an empty table in each subscription that nobody has joined. It stays empty.
_NOBODY: dict[Sink, _FirstValue | None] = {}


class Subscription(FeedRecord):
    """A tap that joins late is given the result of a read, then the events that follow it.

    The last event will not do: a deadband or a mask may have hidden changes since.
    """

    __slots__ = (
        "_joining",
        "_number",
        "_spare",
        "interest",
        "pv",
        "taps",
    )

    def __init__(self, pv: Pv, interest: Interest, first: Sink, spare: Spare | None) -> None:
        self.pv = pv
        self.interest = interest
        self.taps: Sinks = (first,)
        FeedRecord.__init__(self)
        self._spare = spare
        self._joining = _NOBODY
        sid = (spare or pv).sid
        assert sid is not None
        self._number = pv.connection().subscribe(self, sid)
        first.subscription = self
        # A client that joined would inherit the filter's memory of what the first was sent.
        if not (spare and pv.has_memory):
            pv.subscriptions[interest] = self

    def share_first_event(self, tap: Sink) -> bool:
        """False if that has come. A read could overtake it, and the values would go backwards."""
        if not self.is_primed:
            tap.subscription = self
            self._add(tap)
        return not self.is_primed

    def expect(self, tap: Sink) -> None:
        """Hold a place for a tap whose read is on its way."""
        tap.subscription = self
        self._joining = self._joining or {}
        self._joining[tap] = None

    def admit(self, tap: Sink, value: Payload) -> None:
        self._joining[tap] = _FirstValue(
            self._stamp(value), None if self.is_primed else value, monotonic() + _SETTLING_SECONDS
        )
        self.unlist()

    def remove(self, tap: Sink) -> None:
        if tap in self._joining:
            del self._joining[tap]
        elif isinstance(self.taps, dict):
            del self.taps[tap]
        else:
            self.taps = ()
        self.unlist()
        if self.taps or self._joining:
            return
        self.pv.subscriptions.pop(self.interest, None)
        self.pv.connection().unsubscribe(self._number, None if self._spare else self.pv.sid)
        if self._spare:
            self._spare.clear()

    def list_taps(self) -> None:
        if self.taps and not (self._joining and any(self._joining.values())):
            self.is_primed = True
            self.enlist(self.taps)

    def post_to_slow(self, head: bytes, payload: bytes) -> None:
        """The shortcut has given this event to the other clients. Its header lacks the id."""
        for tap in self.taps:
            if not tap.client.flowing:
                tap.client.post_event(tap, head + tap.number.to_bytes(4), payload)

    def on_event(self, header: Header, payload: Payload) -> None:
        if self._joining:
            self._settle(payload, self._stamp(payload) if header.p1 == Eca.NORMAL else b"")
        self.is_primed = True
        for tap in self.taps:
            tap.post(header, payload)

    def on_error(self, status: int, text: bytes) -> None:
        self._settle(b"", b"")
        self.is_primed = True
        for tap in self.taps:
            tap.post_error(status, text)

    def _add(self, tap: Sink) -> None:
        if not isinstance(self.taps, dict):
            self.taps = dict.fromkeys(self.taps)
        self.taps[tap] = None

    def _settle(self, value: Payload, stamp: bytes) -> None:
        """Let in the taps for which the event in hand is news."""
        now = monotonic()
        for tap, first in list(self._joining.items()):
            if first is None:
                continue
            repeated = not self.is_primed and value == first.value
            if not (repeated or b"" < stamp < first.stamp) or now >= first.doubt_until:
                del self._joining[tap]
                self._add(tap)
        self._joining = self._joining or _NOBODY

    def _stamp(self, value: Payload) -> bytes:
        return bytes(value[dbr.STAMP]) if self.interest.dtype in dbr.TIME_TYPES else b""
