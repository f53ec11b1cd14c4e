"""What `rmtd` starts, stops and takes its health from."""

import math
from collections.abc import Callable, Iterable
from typing import Protocol

from cagw.interfaces import has_carrier
from cagw.rmt.local import Connection
from cagw.rmt.machine import Health
from cagw.rmt.messages import Condition, Order, Report
from cagw.rmt.node import Checkup


class Driver(Protocol):
    """No method may block."""

    name: str
    # With a fault in an essential driver, the node cannot serve at all.
    essential: bool

    def order(self, order: Order, now: float) -> None: ...
    def condition(self, now: float) -> Condition: ...
    def excuse(self, now: float) -> None:
        """`rmtd` itself was stalled, so the time until now does not count against the driver."""


def check_up(conditions: Iterable[tuple[Driver, Condition]]) -> Checkup:
    health, running, fault = Health.FIT, False, ""
    for driver, condition in conditions:
        running |= condition.running
        level = Health.DOWN if driver.essential else Health.DEGRADED
        if condition.faults and level < health:
            health, fault = level, f"{driver.name}: {condition.faults[0]}"
    return Checkup(health, running, fault)


class ProcessDriver:
    """A driver in another process, which connects to `rmtd`."""

    def __init__(
        self, name: str, essential: bool, timeout: float, if_absent: Callable[[], Condition]
    ) -> None:
        self.name = name
        self.essential = essential
        self.connection: Connection | None = None
        self._timeout = timeout
        self._if_absent = if_absent
        self._report: Report | None = None
        self._heard_at = -math.inf
        self._last_grant: Order | None = None

    def attach(self, connection: Connection | None) -> None:
        self.connection, self._report, self._last_grant = connection, None, None

    def on_report(self, report: Report, now: float) -> None:
        self._report, self._heard_at = report, now

    def excuse(self, now: float) -> None:
        if self._heard_at > -math.inf:
            self._heard_at = now

    def order(self, order: Order, now: float) -> None:
        if now - self._heard_at > self._timeout:
            self._heard_at = -math.inf
        if self.connection is not None:
            self.connection.send(order)
            self._last_grant = order if order.serve else self._last_grant

    def condition(self, now: float) -> Condition:
        report, grant = self._report, self._last_grant
        if report is None:
            absent = self._if_absent()
            return absent.model_copy(update={"running": grant is not None and now < grant.until})
        if now - self._heard_at > self._timeout:
            return Condition(
                running=grant is not None and now < grant.until,
                faults=(f"it has not answered for {self._timeout:g} s",),
            )
        if grant is not None and report.order < grant.number:
            return report.condition.model_copy(update={"running": True})
        return report.condition


class LinkDriver:
    """A node whose public interface has no carrier can reach no client."""

    name = "link"
    essential = True

    def __init__(self, device: str) -> None:
        self._device = device
        self._carrier = has_carrier(device)

    def order(self, order: Order, now: float) -> None:
        self._carrier = has_carrier(self._device)

    def condition(self, now: float) -> Condition:
        faults = () if self._carrier else (f"{self._device} has no carrier",)
        return Condition(running=False, faults=faults)

    def excuse(self, now: float) -> None:
        pass
