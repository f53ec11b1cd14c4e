"""Counts the searches that go unanswered, by name and by asker, in bounded memory."""

import heapq

from cagw.gateway.relay.searches import TallyRecord

MAX_NAMES = 20_000
MAX_ASKERS = 8
OTHERS = "others"
_USUAL_TRIES = 5


class Tally(TallyRecord):
    __slots__ = ()

    @property
    def askers(self) -> dict[str, int]:
        """The most eager first."""
        later = self.later_askers or {}
        counts = {self.first_asker: self.searches - sum(later.values()), **later}
        return dict(sorted(counts.items(), key=lambda item: -item[1]))

    @property
    def hosts(self) -> list[str]:
        return [self.first_asker, *(each for each in self.later_askers or () if each != OTHERS)]


class Unserved:
    """When it is full the less-asked half is forgotten, so a count may be low but never high."""

    def __init__(self) -> None:
        self.tallies: dict[bytes, Tally] = {}
        self.forgotten = 0

    def count(self, name: bytes, asker: str) -> Tally:
        tally = self.tallies.get(name)
        if tally is None:
            if len(self.tallies) >= MAX_NAMES:
                self._forget_half()
            tally = self.tallies[name] = Tally(asker)
            return tally
        tally.searches += 1
        if asker != tally.first_asker:
            later = tally.later_askers = tally.later_askers or {}
            if asker not in later and 1 + len(later) >= MAX_ASKERS:
                asker = OTHERS
            later[asker] = later.get(asker, 0) + 1
        return tally

    def forgive(self, name: bytes) -> None:
        """Take back a name that was only slow to be found."""
        tally = self.tallies.get(name)
        if tally and tally.searches <= _USUAL_TRIES:
            del self.tallies[name]

    def most_searched(self, limit: int) -> list[tuple[bytes, Tally]]:
        # Of equals the newer stay, or a full table would never take in a new name.
        newest_first = reversed(self.tallies.items())
        return heapq.nlargest(limit, newest_first, key=lambda item: item[1].searches)

    def _forget_half(self) -> None:
        before = sum(tally.searches for tally in self.tallies.values())
        self.tallies = dict(reversed(self.most_searched(MAX_NAMES // 2)))
        self.forgotten += before - sum(tally.searches for tally in self.tallies.values())
