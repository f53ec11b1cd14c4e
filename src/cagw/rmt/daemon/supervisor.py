"""The loop of `rmtd`: hear the partner and the drivers, decide, then tell both."""

import logging
import math
from collections.abc import Callable, Sequence
from time import monotonic
from typing import NoReturn, TypeVar

import trio

from cagw.ca.addresses import Address
from cagw.rmt.core.exchange import Duties
from cagw.rmt.core.heartbeat import IOC_PATH, AnyPath, Path, Will, seal, unseal
from cagw.rmt.core.machine import State
from cagw.rmt.core.node import Node
from cagw.rmt.daemon.key_spellings import other_spellings
from cagw.rmt.daemon.overview import alarms_of, status_of, summary
from cagw.rmt.daemon.paths import PathSocket
from cagw.rmt.health.monitors import Monitor, check_up
from cagw.rmt.ipc.events import Events
from cagw.rmt.ipc.messages import Condition, Order, Status, Wills
from cagw.system import systemd

log = logging.getLogger(__name__)

_STATUS_SECONDS = 1.0

T = TypeVar("T")


class Supervisor:
    """The only caller of `Node.step`. Each step sends its heartbeats before its orders."""

    def __init__(self, node: Node, key: bytes, paths: dict[AnyPath, PathSocket]) -> None:
        self.node = node
        self.paths = paths
        self.digests: dict[str, str] = {}
        self.events = Events()
        self.monitors: Sequence[Monitor] = ()
        self.reloads = 0
        self.last_move = ""
        self.on_heartbeat: Callable[[], None] = lambda: None
        self._key = key
        self._other_spellings = other_spellings(key)
        self._conditions: dict[str, Condition] = {}
        self._alarms: list[str] = []
        self._partner_state = "UNKNOWN"
        self._status_sent_at = -math.inf
        self._orders = self._events_sent = 0
        self._stepped = trio.Event()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            for path in Path:
                nursery.start_soon(self.listen, self.paths[path])
            while True:
                self.step()
                now = monotonic()
                await trio.sleep(max(self.node.next_step(now) - now, 0))
        raise AssertionError

    async def until(self, look: Callable[[], T | None]) -> T:
        """Looks after each step, until it finds something."""
        while not (found := look()):
            await self._stepped.wait()
        return found

    async def hand_over_circuits(self) -> None:
        self.node.stopping = True
        self.step()
        await self.until(lambda: self.node.may_stop)

    async def leave(self) -> None:
        """Step down first, so that the partner need not wait for silence."""
        self.node.leaving = True
        self.step()
        await self.until(lambda: not (self.node.checkup.running or self.node.checkup.addresses))

    def status(self) -> Status:
        self.step()
        now = monotonic()
        return self._status(alarms_of(self.node, self._conditions, now), now)

    def look_again(self) -> None:
        """A step that uses no old reading, because this node's own cables may just have gone."""
        for monitor in self.monitors:
            monitor.refresh()
        self.step()

    def step(self) -> None:
        node, now = self.node, monotonic()
        if node.wake(now):
            log.warning(
                "rmtd was stalled, so it waits for fresh heartbeats before it decides; "
                "if this recurs, lighten this host's load or raise pair.silence_ms"
            )
            for monitor in self.monitors:
                monitor.discount_stall(now)
        checkup, self._conditions = check_up(self.monitors, node.unanswered_for_partner(now), now)
        checkup.digests = self.digests | checkup.digests
        step = node.step(checkup, now)
        self._aim_ioc_path()
        for beat in step.heartbeats:
            if (path := self.paths.get(beat.path)) and path.partner:
                path.send(seal(beat, self._key))
        for change in step.transitions:
            fault = f" ({node.checkup.fault})" if node.checkup.fault else ""
            self.events.add("state", f"{change.old} -> {change.new}: {change.reason}{fault}")
        while node.news:
            self.events.add("takeover", node.news.pop(0))
        while node.placement and node.placement.news:
            self.last_move = node.placement.news.pop(0)
            self.events.add("move", self.last_move)
        self._note_changes(now)
        if step.order:
            self._give_orders(step.order, step.until, now)
        self._stepped.set()
        self._stepped = trio.Event()

    def _aim_ioc_path(self) -> None:
        if path := self.paths.get(IOC_PATH):
            partner = Address(self.node.watch.ioc_address, path.own.port)
            is_new = partner.host and all(partner != self.paths[each].partner for each in Path)
            path.partner = partner if is_new else None

    def _status(self, alarms: list[str], now: float) -> Status:
        has_ioc_path = IOC_PATH in self.paths and self.paths[IOC_PATH].partner is not None
        return status_of(self.node, self._conditions, alarms, now, has_ioc_path)

    def _wills(self, now: float) -> Wills:
        """An older release would take a will for a heartbeat with a bad signature."""
        if not self.node.are_both_quick(now):
            return Wills()
        return Wills(
            datagrams={it.follower: seal(it, self._key) for it in self.node.watch.wills()},
            routes=tuple((it.own.host, *it.partner) for it in self.paths.values() if it.partner),
        )

    def _give_orders(self, duties: Duties, until: float, now: float) -> None:
        status = None
        if self._events_sent != self.events.count or now >= self._status_sent_at + _STATUS_SECONDS:
            self._events_sent, self._status_sent_at = self.events.count, now
            status = self._status(self._alarms, now)
            systemd.show(summary(status))
        self._orders += 1
        order = Order(
            number=self._orders,
            serve=duties.serve,
            partner_fit=duties.name_partner,
            addresses=duties.addresses,
            partner_addresses=duties.partner_addresses,
            epoch=duties.epoch,
            moves=duties.moves,
            may_stop=duties.may_stop,
            partner_reachable=duties.partner_reachable,
            tenures=duties.tenures,
            covered=duties.covered,
            ioc_address=duties.ioc_addresses[0],
            partner_ioc_address=duties.ioc_addresses[1],
            until=until,
            reloads=self.reloads,
            status=status,
            wills=self._wills(now) if status else None,
        )
        for monitor in self.monitors:
            monitor.order(order, now)

    async def listen(self, path: PathSocket) -> NoReturn:
        while True:
            datagram, sender = await path.receive()
            if isinstance(message := unseal(datagram, self._key), Will):
                if self.node.receive_will(message, monotonic()):
                    self.step()
            elif message:
                if self.node.receive(path.path, message, monotonic()):
                    self.step()
                self.on_heartbeat()
            elif path.partner and sender == path.partner.host:
                is_respelled = any(unseal(datagram, each) for each in self._other_spellings)
                self.node.watch.note_unsigned(monotonic(), is_respelled)

    def _note_changes(self, now: float) -> None:
        heard = self.node.watch.standing(now)
        if (state := heard.state if heard else "UNKNOWN") != self._partner_state:
            self._partner_state = state
            self.events.add("partner", state)
        if self.node.state is State.INITIAL:
            return
        alarms = alarms_of(self.node, self._conditions, now)
        for kind, present, absent in (
            ("alarm", alarms, self._alarms),
            ("cleared", self._alarms, alarms),
        ):
            for alarm in present:
                if alarm not in absent:
                    self.events.add(kind, alarm)
        self._alarms = alarms
