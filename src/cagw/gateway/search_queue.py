"""Which names to search for upstream, and when. No I/O."""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from cagw.ca import wire

FIRST_DELAY = 0.032
# However many clients ask, a name that is backing off is searched for no more often than this.
HURRY_SECONDS = 0.5
_DELAY_AFTER_LOSS = 0.128


@dataclass(slots=True)
class _Search:
    request: bytes
    delay: float
    due: float = math.inf
    sent: float = -math.inf


class SearchQueue:
    """New names go first. After each try the wait doubles, up to `max_period`."""

    def __init__(self, max_period: float) -> None:
        self.on_work: Callable[[], None] = lambda: None
        self._max_period = max_period
        self._searches: dict[int, _Search] = {}
        self._new: deque[int] = deque()
        # An entry whose time is no longer its search's `due` is skipped.
        self._retries: list[tuple[float, int]] = []

    def add(self, search_id: int, name: bytes) -> None:
        self._searches[search_id] = _Search(wire.search_request(search_id, name), FIRST_DELAY, 0)
        self._new.append(search_id)
        self.on_work()

    def pause(self, search_id: int) -> None:
        """A server has answered. The back-off is kept in case it refuses the channel."""
        if search := self._searches.get(search_id):
            search.due = math.inf

    def resume(self, search_id: int, name: bytes, now: float) -> None:
        search = self._searches.setdefault(
            search_id, _Search(wire.search_request(search_id, name), _DELAY_AFTER_LOSS)
        )
        self._schedule(search_id, search, now + search.delay)
        self.on_work()

    def remove(self, search_id: int) -> None:
        self._searches.pop(search_id, None)

    def hurry(self, search_id: int, now: float) -> None:
        """A client is asking, and would find the PV at once if it asked the IOCs itself."""
        search = self._searches.get(search_id)
        if search and (due := max(now, search.sent + HURRY_SECONDS)) < search.due < math.inf:
            self._schedule(search_id, search, due)
            self.on_work()

    def start_over(self, now: float) -> None:
        """A server has appeared."""
        for search in self._searches.values():
            search.delay = min(search.delay, HURRY_SECONDS)
            if search.due < math.inf:
                search.due = min(search.due, max(now, search.sent + HURRY_SECONDS))
        self._rebuild()
        self.on_work()

    def next_due(self) -> float:
        if self._new:
            return 0.0
        return self._retries[0][0] if self._retries else math.inf

    def take(self, now: float, batches: int, room: int) -> list[bytes]:
        """The requests that are due, packed into at most so many batches of `room` bytes."""
        packed: list[bytearray] = []
        while search_id := self._peek(now):
            search = self._searches[search_id]
            if not packed or len(packed[-1]) + len(search.request) > room:
                if len(packed) == batches:
                    break
                packed.append(bytearray())
            packed[-1] += search.request
            search.sent = now
            self._schedule(search_id, search, now + search.delay)
            search.delay = min(search.delay * 2, self._max_period)
        return [bytes(batch) for batch in packed]

    def _peek(self, now: float) -> int | None:
        while self._new:
            search = self._searches.get(self._new[0])
            if search and search.due == 0:
                return self._new[0]
            self._new.popleft()
        while self._retries and self._retries[0][0] <= now:
            due, search_id = self._retries[0]
            search = self._searches.get(search_id)
            if search and search.due == due:
                return search_id
            heapq.heappop(self._retries)
        return None

    def _schedule(self, search_id: int, search: _Search, due: float) -> None:
        search.due = due
        heapq.heappush(self._retries, (due, search_id))
        if len(self._retries) > 4 * len(self._searches) + 1000:
            self._rebuild()

    def _rebuild(self) -> None:
        searches = self._searches.items()
        self._retries = [(each.due, key) for key, each in searches if 0 < each.due < math.inf]
        heapq.heapify(self._retries)
