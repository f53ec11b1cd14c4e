"""Names that clients have searched for in vain, after the PV table has forgotten them.

A client backs off to one search in several minutes, which is longer than `-dead_timeout`. It counts
on a beacon anomaly to tell it that an IOC has booted. So whenever a server appears, the gateway
searches for these names once more, and a reply calls for an anomaly.

To pass on every anomaly that it hears would be simpler, but two gateways that hear each other would
then never stop.
"""

from collections import OrderedDict
from collections.abc import Iterator

from cagw.gateway.upstream.search_queue import SearchQueue

# A client that still waits asks again within EPICS_CA_MAX_SEARCH_PERIOD, which is usually 300 s.
REMEMBER_SECONDS = 1800.0
# The tries span three seconds, because a busy IOC may send beacons well before it answers searches.
_TRIES, _FIRST_DELAY = 3, 1.0


class MissedNames:
    """Each keeps the search id that it had as a PV. The oldest comes first."""

    def __init__(self, searches: SearchQueue) -> None:
        self._searches = searches
        self._by_name = OrderedDict[bytes, tuple[int, float]]()
        self._by_search_id: dict[int, bytes] = {}

    def add(self, name: bytes, search_id: int, now: float, most: int) -> None:
        self.remove(name)
        self._by_name[name], self._by_search_id[search_id] = (search_id, now), name
        if len(self._by_name) > most:
            self.remove(next(iter(self._by_name)))

    def remove(self, name: bytes) -> bool:
        """True if some client may be waiting for it."""
        if entry := self._by_name.pop(name, None):
            del self._by_search_id[entry[0]]
            self._searches.remove(entry[0])
        return entry is not None

    def on_found(self, search_id: int) -> bool:
        name = self._by_search_id.get(search_id)
        return name is not None and self.remove(name)

    def search_again(self) -> Iterator[None]:
        """It yields after each name. The latest go first."""
        for name in list(reversed(self._by_name)):
            if entry := self._by_name.get(name):
                self._searches.remove(entry[0])
                # As an asker of their own, or the PVs of a rebooted IOC would wait for them all.
                self._searches.add(entry[0], name, self, _TRIES, _FIRST_DELAY)
            yield

    def sweep(self, now: float) -> Iterator[None]:
        while self._by_name and next(iter(self._by_name.values()))[1] < now - REMEMBER_SECONDS:
            self.remove(next(iter(self._by_name)))
            yield
