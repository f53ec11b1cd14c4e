"""Every PV that the gateway knows, and its life cycle.

State         Entered when                         After its timeout
CONNECTING    a client first asks for the name     DEAD
DEAD          no IOC answered in time              forgotten
INACTIVE      an IOC answers, or clients all left  forgotten
ACTIVE        a client has a channel               (none)
DISCONNECTED  the IOC is lost                      forgotten

The search goes on in every state but INACTIVE and ACTIVE. A name that is forgotten while it is
still being searched for goes to `MissedNames`.
"""

import logging
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterable
from time import monotonic
from typing import Protocol

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.gateway.loop.pump import Chore, Pump
from cagw.gateway.setup.limits import Overload
from cagw.gateway.setup.settings import Timeouts
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.missed_names import MissedNames
from cagw.gateway.upstream.pv import Pv, PvState
from cagw.gateway.upstream.search_queue import SearchQueue
from cagw.system.logs import DETAIL, quoted

log = logging.getLogger(__name__)

_WAITERS_PER_NAME = 2
_LATELY_FOUND = 4000
_WHEN_SHORT_OF_MEMORY = 10_000


class Waiter(Hashable, Protocol):
    """A client's search, or its request for a channel, while the PV is not connected."""

    def on_connected(self, pv: Pv) -> None: ...
    def on_timeout(self) -> None: ...


class PvTable:
    """Holds one `Pv` for each name.

    The PVs of each state are kept in the order in which they entered it, so the first is the next
    to time out. A waiter is told at most once, either of the connection or of its timeout.
    """

    def __init__(
        self,
        pump: Pump,
        iocs: Iocs,
        searches: SearchQueue,
        timeouts: Timeouts,
        on_return: Callable[[], None],
    ) -> None:
        self.timeouts = timeouts
        self.missed = MissedNames(searches)
        self._searches = searches
        self._limits = pump.limits
        self._pump = pump
        self._iocs = iocs
        self._on_return = on_return
        self._is_logged = log.isEnabledFor(DETAIL)
        self._by_name: dict[bytes, Pv] = {}
        # The PVs that are not connected, and the latest to be found, which a second IOC may claim.
        self._by_search_id: dict[int, Pv] = {}
        self._lately_found: deque[int] = deque()
        self._last_search_id = 0
        # Oldest first, so that a sweep looks only at what has expired.
        self._entered: dict[PvState, dict[Pv, float]] = {it: OrderedDict() for it in PvState}
        # Most PVs are here, and never expire. A plain table has half the size.
        self._entered[PvState.ACTIVE] = {}
        # The PVs that change state in one pass share one object for the time.
        self._now = 0.0
        # By their patience, and by their PV.
        self._waiting = defaultdict[float, OrderedDict[Waiter, tuple[float, Pv]]](OrderedDict)
        self._waiters: dict[Pv, dict[Waiter, OrderedDict[Waiter, tuple[float, Pv]]]] = {}
        self._own_names: Collection[bytes] = ()
        self._own_circuit: IocCircuit | None = None

    def serve_own(self, names: Collection[bytes], circuit: IocCircuit) -> None:
        """The gateway's own PVs need no search, never expire and are not counted."""
        self._own_names, self._own_circuit = names, circuit

    def stop_searching(self, names: Iterable[bytes]) -> None:
        """They have become the gateway's own, perhaps after a client asked for them."""
        for pv in filter(None, map(self._by_name.get, names)):
            if pv.circuit is None and not pv.is_own:
                self._forget(pv)

    def count(self, *states: PvState) -> int:
        return sum(len(self._entered[state]) for state in states)

    def entered(self, state: PvState) -> dict[Pv, float]:
        """Read as a plain table, which has the same order and is several times quicker."""
        return dict(dict.items(self._entered[state]))

    def own_pvs(self) -> list[Pv]:
        return [self._by_name[name] for name in self._own_names if name in self._by_name]

    def connected(self, name: bytes) -> Pv | None:
        pv = self._by_name.get(name)
        return pv if pv and pv.sid is not None and pv.circuit and not pv.circuit.closed else None

    def has_lost(self, name: bytes) -> bool:
        pv = self._by_name.get(name)
        return pv is not None and (pv.state is PvState.DISCONNECTED or pv.is_being_lost)

    def want(self, name: bytes, waiter: Waiter, patience: float, asker: Hashable = None) -> None:
        """Tell `waiter` as soon as the PV is connected, which may be at once."""
        pv, now = self._by_name.get(name), self._pump.now
        if pv is None:
            pv = self._add(name, asker)
        elif pv.is_connected and not pv.is_being_lost:
            waiter.on_connected(pv)
            return
        elif pv.circuit is None:
            self._searches.hurry(pv.search_id, now, asker)
        waiting = self._waiting[patience]
        if pv is None or len(waiting) >= _WAITERS_PER_NAME * self._room(self._limits.max_unfound):
            waiter.on_timeout()
            return
        # A repeated search replaces its forerunner, so that it is answered once.
        if earlier := waiting.pop(waiter, None):
            self._withdraw(waiter, earlier[1])
        waiting[waiter] = now + patience, pv
        self._waiters.setdefault(pv, {})[waiter] = waiting

    def keep(self, name: bytes) -> None:
        """Connect to a PV, or stay connected, although no client here has a channel to it."""
        if (pv := self._by_name.get(name)) is None:
            self._add(name, None)
        elif pv.state is PvState.INACTIVE:
            self.move(pv, PvState.INACTIVE)

    def on_found(self, search_id: int, server: Address, version: int) -> None:
        pv = self._by_search_id.get(search_id)
        if pv is None:
            if self.missed.on_found(search_id):
                self._on_return()
        elif pv.circuit is None:
            self._searches.pause(search_id)
            pv.connect(self._iocs.circuit(server, pv.lane, version))
        elif pv.circuit.address != server:
            log.warning(
                "PV %s is served by both %s and %s; using the first. Remove it from one of them",
                quoted(pv.name),
                pv.circuit.address,
                server,
            )

    def on_connected(self, pv: Pv) -> None:
        # Filters make names without end, so to find one proves nothing.
        (self._searches.remove if pv.is_filtered else self._searches.found)(pv.search_id)
        if self.missed.remove(pv.name) or pv.state is not PvState.CONNECTING:
            self._on_return()
        self.move(pv, PvState.INACTIVE)
        self._note_found(pv)
        for waiter, waiting in self._waiters.pop(pv, {}).items():
            del waiting[waiter]
            waiter.on_connected(pv)

    def on_lost(self, pv: Pv, was_connected: bool) -> None:
        if was_connected:
            self.move(pv, PvState.DISCONNECTED)
        if not pv.is_own:
            self._by_search_id[pv.search_id] = pv
            self._searches.resume(pv.search_id, pv.name, monotonic())

    def move(self, pv: Pv, state: PvState) -> None:
        if self._is_logged:
            log.log(DETAIL, "PV %s is %s", quoted(pv.name), state.value)
        if not pv.is_own:
            self._entered[pv.state].pop(pv, None)
            if self._now != self._pump.now:
                self._now = self._pump.now
            self._entered[state][pv] = self._now
        pv.state = state

    def sweep(self, now: float) -> Chore:
        for waiting in list(self._waiting.values()):
            while waiting and next(iter(waiting.values()))[0] <= now:
                waiter, (_, pv) = waiting.popitem(last=False)
                self._withdraw(waiter, pv)
                waiter.on_timeout()
                yield
        for state, timeout in (
            (PvState.CONNECTING, self.timeouts.connect_timeout),
            (PvState.DEAD, self.timeouts.dead_timeout),
            (PvState.INACTIVE, self.timeouts.inactive_timeout),
            (PvState.DISCONNECTED, self.timeouts.disconnect_timeout),
        ):
            entered = self._entered[state]
            while entered and next(iter(entered.values())) + timeout <= now:
                pv = next(iter(entered))
                if state is PvState.CONNECTING:
                    self.move(pv, PvState.DEAD)
                else:
                    self._forget(pv)
                if state in (PvState.DEAD, PvState.DISCONNECTED):
                    most = self._room(self._limits.max_unfound)
                    self.missed.add(pv.name, pv.search_id, now, most)
                yield
        yield from self.missed.sweep(now)
        while self.count(PvState.INACTIVE) > self._limits.max_inactive:
            self._drop_inactive(self._limits.max_inactive)
            yield

    def _note_found(self, found: Pv) -> None:
        self._lately_found.append(found.search_id)
        if len(self._lately_found) > _LATELY_FOUND:
            pv = self._by_search_id.get(self._lately_found.popleft())
            if pv and pv.sid is not None:
                del self._by_search_id[pv.search_id]

    def _withdraw(self, waiter: Waiter, pv: Pv) -> None:
        del self._waiters[pv][waiter]
        if not self._waiters[pv]:
            del self._waiters[pv]

    def _add(self, name: bytes, asker: Hashable) -> Pv | None:
        if not 0 < len(name) <= wire.MAX_NAME:
            return None
        if name in self._own_names:
            pv = self._by_name[name] = Pv(self, name, 0)
            pv.connect(self._own_circuit)
            return pv
        connecting, dead = self._entered[PvState.CONNECTING], self._entered[PvState.DEAD]
        if len(connecting) + len(dead) >= (most := self._room(self._limits.max_unfound)):
            text = "%d names are not found (-max_unfound); giving up the oldest. See report 4"
            self._pump.meters.overload(Overload.droppedNames, text, most)
            self._forget(next(iter(dead or connecting)))
        if len(self._entered[PvState.INACTIVE]) >= (most := self._room(self._limits.max_inactive)):
            self._drop_inactive(most)
        pv = Pv(self, name, self._new_search_id())
        self._by_name[name] = self._by_search_id[pv.search_id] = pv
        self.move(pv, PvState.CONNECTING)
        self._searches.add(pv.search_id, name, asker)
        return pv

    def _drop_inactive(self, most: int) -> None:
        text = "%d PVs have no clients (-max_inactive); giving up the oldest"
        self._pump.meters.overload(Overload.droppedNames, text, most)
        self._forget(next(iter(self._entered[PvState.INACTIVE])))

    def _room(self, limit: int) -> int:
        return min(limit, _WHEN_SHORT_OF_MEMORY) if self._pump.is_short_of_memory else limit

    def _forget(self, pv: Pv) -> None:
        del self._by_name[pv.name], self._entered[pv.state][pv]
        self._by_search_id.pop(pv.search_id, None)
        self._searches.remove(pv.search_id)
        pv.release()

    def _new_search_id(self) -> int:
        while True:
            self._last_search_id = self._last_search_id % (wire.MAX_ID - 1) + 1
            if self._last_search_id not in self._by_search_id:
                return self._last_search_id
