"""The state that the shortcuts read and change. The classes above this folder subclass these.

There is a PV, a channel and a subscription for nearly every name, so their size is most of the
gateway's memory. A compiled record holds its numbers in place, and not as objects.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from cagw.ca.wire import Command, Header

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from cagw.ca.wire import Payload

# What an open request is reckoned to cost besides its value: in the gateway's memory, and as a
# share of what one client may ask of one server at a time.
REQUEST_BYTES, SERVER_BYTES = 512, 4096
_REQUEST_BYTES, _SERVER_BYTES = REQUEST_BYTES, SERVER_BYTES
# So that one large array does not use up all that a client may have open.
_MOST_RECKONED = 8 * 2**20
# Stands for the requests of each channel that has none. It stays empty.
_NO_REQUESTS: dict[Any, None] = {}


class SmallDict:
    """A quarter of the size of a dict while it has at most one item, as nearly all of them do.

    It has those of a dict's methods that the gateway uses. No key or value may be None.
    """

    __slots__ = ("_items", "_key", "_value")

    def __init__(self) -> None:
        self._key: Any = None
        self._value: Any = None
        # It replaces the other two, from the second item on.
        self._items: dict[Any, Any] | None = None

    def __len__(self) -> int:
        return int(self._key is not None) if self._items is None else len(self._items)

    def __contains__(self, key: object) -> bool:
        return self.get(key) is not None

    def __iter__(self) -> Iterator[Any]:
        return iter([key for key, _ in self.items()])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self._items is not None:
            self._items[key] = value
        elif self._key is None or self._key == key:
            self._key, self._value = key, value
        else:
            self._items = {self._key: self._value, key: value}
            self._key = self._value = None

    def get(self, key: Any) -> Any:
        if self._items is not None:
            return self._items.get(key)
        return self._value if self._key == key else None

    def pop(self, key: Any, default: None) -> Any:
        if self._items is not None:
            return self._items.pop(key, default)
        value = self.get(key)
        if value is not None:
            self._key = self._value = None
        return value

    def items(self) -> Iterable[tuple[Any, Any]]:
        if self._items is not None:
            return self._items.items()
        return () if self._key is None else ((self._key, self._value),)

    def values(self) -> Iterable[Any]:
        if self._items is not None:
            return self._items.values()
        return () if self._key is None else (self._value,)


def small_dict() -> Any:
    """Its callers declare the type of a dict."""
    return SmallDict()


class PvRecord:
    """See `Pv` in `upstream/pv.py`."""

    __slots__ = (
        "cid",
        "dtype",
        "elements",
        "is_own",
        "last_token",
        "open_puts",
        "rights",
        "search_id",
        "sid",
    )

    def __init__(self, search_id: int) -> None:
        self.search_id = search_id
        self.is_own = search_id == 0
        self.cid = self.last_token = 0
        self.sid: int | None = None
        self.dtype = self.elements = self.rights = 0
        # How many put-callbacks the IOC has yet to complete.
        self.open_puts = 0


class ChannelRecord:
    """See `Channel` in `downstream/channel.py`."""

    __slots__ = (
        "cid",
        "circuit",
        "client",
        "open",
        "permit",
        "pv",
        "requests",
        "route",
        "sid",
        "token",
        "write_id",
    )

    def __init__(
        self, client: Any, permit: Any, pv: Any, route: Any, cid: int, sid: int, token: int
    ) -> None:
        self.client = client
        self.permit = permit
        self.pv = pv
        # A PV keeps its circuit to the IOC for as long as it has channels.
        self.circuit = pv.circuit
        self.route = route
        self.cid = cid
        self.sid = sid
        self.open = True
        self.requests = _NO_REQUESTS
        # A plain write has no reply unless it fails. It carries the token, which leads the IOC's
        # error back to this channel with nothing to remember for each write.
        self.token = token
        self.write_id = cid


class RouteRecord:
    """See `Route` in `downstream/route.py`."""

    __slots__ = (
        "aside",
        "awaited_bytes",
        "fences",
        "is_switching",
        "last",
        "last_cut_sid",
        "last_write",
        "most_bytes",
        "moved_at",
        "others",
        "queue",
        "reads",
        "submitted",
        "taken",
        "unconfirmed",
    )

    def __init__(self, most_bytes: float) -> None:
        self.most_bytes = most_bytes
        self.queue: deque[Any] = deque()
        # The reads that the IOC has yet to answer, and the size reckoned for their replies.
        self.reads: dict[Any, None] = {}
        self.awaited_bytes = 0
        self.aside: dict[bytes, Any] = {}
        # The circuit that the last request took, and others that may still hold earlier reads.
        self.last: Any = None
        self.others: tuple[Any, ...] = ()
        self.is_switching = self.unconfirmed = False
        # How many fences are open, and when the route last made progress.
        self.fences = 0
        self.moved_at = 0.0
        # Reads and writes are numbered in order: the latest, the latest write that was forwarded,
        # and the latest that the IOC is known to have.
        self.submitted = self.last_write = self.taken = 0
        # The client's channels up to this sid may write no more. See `ClientCircuit.cut_off`.
        self.last_cut_sid = 0

    def is_clear_to(self, circuit: Any) -> bool:
        """A request for that circuit has nothing to wait for, and nothing to overtake."""
        if self.last is not circuit or self.is_switching:
            return False
        return not (self.queue or self.others or self.aside)

    def number(self, is_ordered: bool, now: float) -> int:
        """Count a new request, and return its place."""
        self.note_start(now)
        self.unconfirmed = True
        self.submitted += is_ordered
        return self.submitted

    def note_start(self, now: float) -> None:
        """A route that had nothing to wait for has not been idle."""
        if not (self.reads or self.fences or self.queue):
            self.moved_at = now

    def await_reply(self, read: RequestRecord) -> None:
        self.reads[read] = None
        self.awaited_bytes += read.reply_size

    def drop_read(self, read: RequestRecord, now: float) -> None:
        del self.reads[read]
        read.is_plain = False
        self.awaited_bytes -= read.reply_size
        self.moved_at = now

    def note_answer(self, place: int) -> None:
        """An answer shows that the IOC has the earlier requests, unless they went another way."""
        if not (self.others and self.reads):
            self.taken = max(self.taken, place)


class RequestRecord:
    """See `Request` in `downstream/requests.py`."""

    __slots__ = (
        "_header",
        "asked_at",
        "channel",
        "dtype",
        "elements",
        "finished",
        "ioid",
        "is_plain",
        "number",
        "place",
        "put_log",
        "reply_size",
        "sent_on",
        "size",
        "value",
    )

    def begin(self, channel: Any, header: Header | None, reply_bytes: int, value: Payload) -> None:
        """A plain read has no header. Its maker sets `dtype`, `elements` and `number` instead."""
        self.channel = channel
        self._header = header
        self.dtype = self.elements = self.number = 0
        self.value = value
        self.finished = False
        # A shortcut has forwarded it and it is in its route's `reads`, so a shortcut may answer it.
        self.is_plain = False
        # Its route sets these: its number in the route, and the log if it is a trapped write.
        self.place = 0
        self.put_log: Any = None
        # Once it awaits the IOC's answer: on which circuit, by which id, and since when.
        self.sent_on: Any = None
        self.ioid = 0
        self.asked_at = 0.0
        # Its memory while it waits, and what its route reckons for it once it has been asked.
        self.size = _REQUEST_BYTES + len(value)
        self.reply_size = _SERVER_BYTES + min(reply_bytes, _MOST_RECKONED)
        if self.channel.requests:
            self.channel.requests[self] = None
        else:
            self.channel.requests = {self: None}

    @property
    def header(self) -> Header:
        if self._header is None:
            sid = self.channel.sid
            self._header = Header(
                Command.READ_NOTIFY, 0, self.dtype, self.elements, sid, self.number
            )
        return self._header

    def end(self) -> None:
        self.finished = True
        requests = self.channel.requests
        del requests[self]
        if not requests:
            self.channel.requests = _NO_REQUESTS


class FeedRecord:
    """What a subscription at an IOC delivers to. See `upstream/subscription.py`.

    It lists the client and the id of each tap that gets an event as it is. To visit the taps
    themselves would miss the processor's cache every time. Most feeds have only the first.
    """

    __slots__ = ("first_client", "first_number", "is_primed", "more_clients", "more_numbers")

    def __init__(self) -> None:
        # Its first event has come.
        self.is_primed = False
        self.unlist()

    def unlist(self) -> None:
        """The taps are to be listed again at the next event."""
        self.first_client: Any = None
        self.first_number = 0
        self.more_clients: tuple[Any, ...] = ()
        self.more_numbers = b""

    def enlist(self, taps: Iterable[Any]) -> None:
        first, *more = taps
        self.first_client, self.first_number = first.client, first.number
        if more:
            self.more_clients = tuple([tap.client for tap in more])
            self.more_numbers = b"".join([tap.number.to_bytes(4) for tap in more])

    def list_taps(self) -> None:
        """Call `enlist`, unless the event in hand has to go through `on_event`."""
