"""How `rmtd` sees its drivers. Nothing here blocks, so no driver can delay a heartbeat."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping

from cagw.rmt.core.exchange import Checkup
from cagw.rmt.core.machine import Health
from cagw.rmt.ipc.local import Connection
from cagw.rmt.ipc.messages import Condition, Order, Report

WELL = Condition()


class Monitor(ABC):
    """One thing that `rmtd` watches. Only `run` may wait. The other calls answer at once."""

    name: str
    # For how long the partner must be healthier before a fault here is a reason to give way.
    settle = 0.0
    # It watches another host, so a fault that both nodes see says nothing about either.
    is_witness = False

    @abstractmethod
    def conditions(self, now: float) -> Mapping[str, Condition]: ...

    def digests(self) -> Mapping[str, str]:
        return {}

    def add_to(self, checkup: Checkup, now: float) -> None:  # noqa: B027
        """Adds to the checkup whatever the monitor knows besides its conditions."""

    def order(self, order: Order, now: float) -> None:  # noqa: B027
        """Called at every heartbeat, and when the role changes."""

    def refresh(self) -> None:  # noqa: B027
        """Takes a new reading, if it can do so at once."""

    def discount_stall(self, now: float) -> None:  # noqa: B027
        """`rmtd` itself was stalled, so the time until now does not count against the driver."""

    async def run(self) -> None:  # noqa: B027
        """Does the monitor's slow work, in the background."""


def check_up(
    monitors: Iterable[Monitor], unanswered_for_partner: Collection[str], now: float
) -> tuple[Checkup, dict[str, Condition]]:
    checkup = Checkup(Health.FIT, running=False)
    conditions: dict[str, Condition] = {}
    cut_off: set[str] = set()
    for monitor in monitors:
        checkup.digests.update(monitor.digests())
        monitor.add_to(checkup, now)
        for name, condition in monitor.conditions(now).items():
            conditions[name] = condition
            checkup.running |= condition.running
            if not condition.faults:
                continue
            if monitor.is_witness:
                checkup.unanswered += (name,)
                if name in unanswered_for_partner:
                    conditions[name] = Condition(
                        warnings=(f"{condition.faults[0]} on either node",)
                    )
                    continue
            cut_off.update(condition.cut_off)
            health = Health.CUT_OFF if condition.cut_off else Health.DEGRADED
            health = Health.DOWN if condition.down else health
            if (health, monitor.settle) < (checkup.health, checkup.settle):
                checkup.health, checkup.settle = health, monitor.settle
                checkup.fault = f"{name}: {condition.faults[0]}"
    if len(cut_off) > 1:
        checkup.health = min(checkup.health, Health.ISOLATED)
    return checkup, conditions


class ProcessMonitor(Monitor):
    """Watches a process that takes orders and sends reports.

    `if_absent` says what it means to be without that process. The process counts as running from
    the moment that it is told to serve until it reports otherwise or its lease has lapsed, so the
    partner never starts too early.
    """

    def __init__(self, name: str, timeout: float, if_absent: Callable[[str], Condition]) -> None:
        self.name = name
        self.timeout = timeout
        self.connection: Connection | None = None
        self.report: Report | None = None
        self._if_absent = if_absent
        self._heard_at = -math.inf
        self._last_grant: Order | None = None

    def attach(self, connection: Connection | None) -> None:
        self.connection, self.report, self._last_grant = connection, None, None

    def on_report(self, report: Report, now: float) -> None:
        self.report, self._heard_at = report, now

    def digests(self) -> Mapping[str, str]:
        return self.report.digests if self.report else {}

    def add_to(self, checkup: Checkup, now: float) -> None:
        # The addresses of a process that has stopped answering lapse by themselves.
        if self.report and now - self._heard_at <= self.timeout:
            checkup.addresses += self.report.addresses
            checkup.in_use += self.report.in_use
            checkup.stopping |= self.report.stopping

    def discount_stall(self, now: float) -> None:
        if self._heard_at > -math.inf:
            self._heard_at = now

    def order(self, order: Order, now: float) -> None:
        if now - self._heard_at > self.timeout:
            self._heard_at = -math.inf
        if self.connection is not None:
            self.connection.send(order)
            self._last_grant = order if order.serve else self._last_grant

    def conditions(self, now: float) -> Mapping[str, Condition]:
        report, grant = self.report, self._last_grant
        if report is None or now - self._heard_at > self.timeout:
            absent = self._if_absent(
                f"it has not answered for {self.timeout:g} s" if report else "it is not running"
            )
            running = grant is not None and now < grant.until
            return {self.name: absent.model_copy(update={"running": running})}
        condition = report.condition
        if grant is not None and report.order < grant.number and not condition.running:
            condition = condition.model_copy(update={"running": True})
        return {self.name: condition, **report.parts}
