"""The loop of `rmtd`: hear the partner and the drivers, decide, then tell both."""

import logging
import math
from collections.abc import Callable, Sequence
from time import monotonic
from typing import NoReturn

import trio

from cagw.rmt.drivers import Driver, check_up
from cagw.rmt.heartbeat import Standing, Verdict
from cagw.rmt.machine import Health, State
from cagw.rmt.messages import Condition, HealthName, Order, PartnerStatus, Status
from cagw.rmt.node import Node
from cagw.rmt.paths import PathSocket

log = logging.getLogger(__name__)

_HEALTH_NAMES: dict[Health, HealthName] = {
    Health.FIT: "fit",
    Health.DEGRADED: "degraded",
    Health.DOWN: "down",
}
_UNSIGNED_ALARM_SECONDS = 5.0


class Supervisor:
    def __init__(
        self,
        name: str,
        partner_name: str,
        node: Node,
        paths: Sequence[PathSocket],
        drivers: Sequence[Driver],
    ) -> None:
        self.name = name
        self.partner_name = partner_name
        self.node = node
        self.drivers = drivers
        self._paths = paths
        self._conditions: dict[str, Condition] = {}
        self._alarms: list[str] = []
        self._unsigned_at = -math.inf
        self._orders = 0
        self._told: tuple[Standing, bool, bool] | None = None
        self._next_beat = 0.0
        self._stepped = trio.Event()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            for path in self._paths:
                nursery.start_soon(self._listen, path)
            while True:
                self.step()
                now, silent_at = monotonic(), self.node.watch.silent_at
                wake_at = min(self._next_beat, silent_at if silent_at > now else math.inf)
                await trio.sleep(max(wake_at - now, 0))
        raise AssertionError

    async def until(self, done: Callable[[], bool]) -> None:
        while not done():
            await self._stepped.wait()

    async def leave(self) -> None:
        """Step down first, so that the partner need not wait for silence."""
        self.node.leaving = True
        self.step()
        await self.until(lambda: not self.node.checkup.running)

    def step(self, beat: bool = False) -> None:
        """Called on every tick and every piece of news. Any change is passed on at once."""
        node, now = self.node, monotonic()
        if node.wake(now):
            log.warning("rmtd was stalled; listening before it judges")
            for driver in self.drivers:
                driver.excuse(now)
        self._conditions = {driver.name: driver.condition(now) for driver in self.drivers}
        checkup = check_up(zip(self.drivers, self._conditions.values(), strict=True))
        transitions = node.step(checkup, now)
        news = standing, serve, partner_fit = (
            node.standing(now),
            node.may_serve(),
            node.partner_fit(now),
        )
        due = now >= self._next_beat
        if due or beat or news != self._told:
            datagrams = node.watch.heartbeats(standing, now)
            for path in self._paths:
                path.send(datagrams[path.path])
        if due or self._told is None or news[1:] != self._told[1:]:
            self._give_orders(serve, partner_fit, now)
        self._told = news
        if due:
            self._next_beat = now + node.timing.heartbeat
        for transition in transitions:
            fault = f" ({checkup.fault})" if checkup.fault else ""
            log.info("%s -> %s: %s%s", transition.old, transition.new, transition.reason, fault)
        self._update_alarms(now)
        self._stepped.set()
        self._stepped = trio.Event()

    def status(self) -> Status:
        self.step()
        node, now = self.node, monotonic()
        partner = node.watch.standing(now)
        return Status(
            node=self.name,
            state=node.state,
            reason=node.reason,
            seconds_in_state=round(now - node.since, 3),
            health=_HEALTH_NAMES[node.checkup.health],
            partner=PartnerStatus(
                node=self.partner_name,
                state=partner.state if partner else "UNKNOWN",
                health=_HEALTH_NAMES[partner.health] if partner else None,
                fault=partner.fault if partner else "",
            ),
            paths={
                each.path: "up" if node.watch.hears(each.path, now) else "down"
                for each in self._paths
            },
            drivers=self._conditions,
            alarms=self._find_alarms(now),
        )

    def _give_orders(self, serve: bool, partner_fit: bool, now: float) -> None:
        self._orders += 1
        order = Order(
            number=self._orders,
            serve=serve,
            partner_fit=partner_fit,
            until=now + self.node.timing.lease,
        )
        for driver in self.drivers:
            driver.order(order, now)

    async def _listen(self, path: PathSocket) -> NoReturn:
        watch = self.node.watch
        while True:
            datagram, sender = await path.receive()
            now = monotonic()
            before = watch.standing(now), watch.hears(path.path, now)
            verdict = watch.receive(path.path, datagram, now)
            if verdict is Verdict.UNSIGNED and sender == path.partner.host:
                self._unsigned_at = now
            elif verdict is Verdict.STRANGER:
                self.step(beat=True)
            elif before != (watch.standing(now), watch.hears(path.path, now)):
                self.step(beat=before[0] is None)

    def _find_alarms(self, now: float) -> list[str]:
        watch = self.node.watch
        alarms = [
            f"no heartbeat on the {each.path} path, from {each.partner.host}"
            for each in self._paths
            if not watch.hears(each.path, now)
        ]
        if now - self._unsigned_at < _UNSIGNED_ALARM_SECONDS:
            alarms.append("the partner's heartbeats have a bad signature; compare the key files")
        if (partner := watch.partner(now)) and partner.deaf:
            alarms.append("the partner does not hear this node")
        if (standing := watch.standing(now)) and standing.health is not Health.FIT:
            alarms.append(f"the partner is not fit: {standing.fault or 'rmtd is stopping'}")
        for name, condition in self._conditions.items():
            alarms += [f"{name}: {text}" for text in (*condition.faults, *condition.warnings)]
        return alarms

    def _update_alarms(self, now: float) -> None:
        if self.node.state is State.INITIAL:
            return
        alarms = self._find_alarms(now)
        for alarm in alarms:
            if alarm not in self._alarms:
                log.warning("alarm: %s", alarm)
        for alarm in self._alarms:
            if alarm not in alarms:
                log.info("cleared: %s", alarm)
        self._alarms = alarms
