"""Which names to search for upstream, and when. No I/O."""

import heapq
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

from cagw.ca import wire

FIRST_DELAY = 0.032
# However many clients ask, a name that is backing off is searched for no more often than this.
HURRY_SECONDS = 0.5
_DELAY_AFTER_LOSS = 0.128
_NOW, _NEVER = 0.0, math.inf
_WAKINGS_PER_TAKE = 2000
_BYTES_PER_CREDIT = 48


@dataclass(slots=True)
class _Search:
    request: bytes
    asker: Hashable
    delay: float
    due: float = _NEVER
    sent: float = -math.inf
    tries_left: float = math.inf


class _Lane:
    """The ids of one asker's searches that are due."""

    __slots__ = ("new", "repeated")

    def __init__(self) -> None:
        self.new: OrderedDict[int, None] = OrderedDict()
        self.repeated: OrderedDict[int, None] = OrderedDict()


class SearchQueue:
    """After each try the wait doubles, up to `max_period`.

    Each search spends a credit, or more for a long name. `rate` come a second, and a name that is
    found gives its own back. So names are found as fast as IOCs answer, and others make no flood.
    Askers take turns, each with its new names first, so that one's flood holds up no other.
    """

    def __init__(self, max_period: float, rate: int) -> None:
        self.on_work: Callable[[], None] = lambda: None
        self._max_period = max_period
        self._rate = rate
        self._credit: float = rate
        self._credited_at = -math.inf
        self._searches: dict[int, _Search] = {}
        self._lanes = OrderedDict[Hashable, _Lane]()
        # An entry whose time is no longer its search's `due` is skipped.
        self._timers: list[tuple[float, int]] = []

    @property
    def is_held_up(self) -> bool:
        return self._credit < 1 and bool(self._lanes)

    def add(
        self,
        search_id: int,
        name: bytes,
        asker: Hashable,
        tries: float = math.inf,
        delay: float = FIRST_DELAY,
    ) -> None:
        request = wire.search_request(search_id, name)
        self._searches[search_id] = _Search(request, asker, delay, _NOW, tries_left=tries)
        self._lane(asker).new[search_id] = None
        self.on_work()

    def pause(self, search_id: int) -> None:
        """A server has answered. The back-off is kept in case it refuses the channel."""
        if search := self._searches.get(search_id):
            self._withdraw(search_id, search)

    def resume(self, search_id: int, name: bytes, now: float) -> None:
        if (search := self._searches.get(search_id)) is None:
            request = wire.search_request(search_id, name)
            search = self._searches[search_id] = _Search(request, None, _DELAY_AFTER_LOSS)
        self._schedule(search_id, search, now + search.delay)
        self.on_work()

    def remove(self, search_id: int) -> None:
        if search := self._searches.pop(search_id, None):
            self._withdraw(search_id, search)

    def found(self, search_id: int) -> None:
        if search := self._searches.pop(search_id, None):
            self._withdraw(search_id, search)
            self._credit += len(search.request) // _BYTES_PER_CREDIT or 1
        if self._lanes:
            self.on_work()

    def hurry(self, search_id: int, now: float, asker: Hashable) -> None:
        """A client is asking, and would find the PV at once if it asked the IOCs itself."""
        if (search := self._searches.get(search_id)) is None:
            return
        if search.due == _NOW and asker != search.asker:
            self._withdraw(search_id, search)
            search.due, self._lane(asker).new[search_id] = _NOW, None
        search.asker = asker
        if (due := max(now, search.sent + HURRY_SECONDS)) < search.due < _NEVER:
            self._schedule(search_id, search, due)
            self.on_work()

    def start_over(self, now: float) -> Iterator[None]:
        """A server has appeared. It yields after each name."""
        for search_id in list(self._searches):
            if search := self._searches.get(search_id):
                search.delay = min(search.delay, HURRY_SECONDS)
                self.hurry(search_id, now, search.asker)
            yield

    def next_due(self) -> float:
        due = _NOW if self._lanes else self._timers[0][0] if self._timers else _NEVER
        if self._credit < 1:  # until there is enough to fill some datagrams
            return max(due, self._credited_at + max(FIRST_DELAY, 1 / self._rate))
        return due

    def take(self, now: float, batches: int, room: int) -> list[bytes]:
        """The requests that are due, packed into at most so many batches of `room` bytes."""
        earned = (now - self._credited_at) * self._rate
        self._credit, self._credited_at = min(self._credit + earned, self._rate), now
        self._wake(now)
        packed: list[bytearray] = []
        while self._lanes and self._credit >= 1:
            asker, lane = next(iter(self._lanes.items()))
            search = self._searches[search_id := next(iter(lane.new or lane.repeated))]
            if not packed or len(packed[-1]) + len(search.request) > room:
                if len(packed) == batches:
                    break
                packed.append(bytearray())
            packed[-1] += search.request
            self._credit -= len(search.request) // _BYTES_PER_CREDIT or 1
            self._lanes.move_to_end(asker)
            self._schedule(search_id, search, now + search.delay)
            search.sent, search.delay = now, min(search.delay * 2, self._max_period)
            search.tries_left -= 1
            if not search.tries_left:
                self.remove(search_id)
        return [bytes(batch) for batch in packed]

    def _lane(self, asker: Hashable) -> _Lane:
        return self._lanes.get(asker) or self._lanes.setdefault(asker, _Lane())

    def _wake(self, now: float) -> None:
        for _ in range(_WAKINGS_PER_TAKE):
            if not self._timers or self._timers[0][0] > now:
                break
            due, search_id = heapq.heappop(self._timers)
            search = self._searches.get(search_id)
            if search and search.due == due:
                search.due = _NOW
                self._lane(search.asker).repeated[search_id] = None

    def _withdraw(self, search_id: int, search: _Search) -> None:
        if search.due == _NOW:
            lane = self._lanes[search.asker]
            del (lane.new if search_id in lane.new else lane.repeated)[search_id]
            if not (lane.new or lane.repeated):
                del self._lanes[search.asker]
        search.due = _NEVER

    def _schedule(self, search_id: int, search: _Search, due: float) -> None:
        self._withdraw(search_id, search)
        search.due = due
        heapq.heappush(self._timers, (due, search_id))
        if len(self._timers) > 4 * len(self._searches) + 10_000:
            searches = self._searches.items()
            self._timers = [(it.due, key) for key, it in searches if _NOW < it.due < _NEVER]
            heapq.heapify(self._timers)
