"""What `rmtd` starts, stops and takes its health from."""

import math
from collections.abc import Callable, Collection, Iterable
from typing import Protocol

from cagw.interfaces import has_carrier
from cagw.rmt.local import Connection
from cagw.rmt.machine import Health
from cagw.rmt.messages import Condition, Order, Report
from cagw.rmt.node import Checkup


class Driver(Protocol):
    """No method may block."""

    name: str

    def order(self, order: Order, now: float) -> None: ...
    def condition(self, now: float) -> Condition: ...
    def excuse(self, now: float) -> None:
        """`rmtd` itself was stalled, so the time until now does not count against the driver."""


def check_up(conditions: Iterable[tuple[Driver, Condition]]) -> Checkup:
    health, running, fault = Health.FIT, False, ""
    for driver, condition in conditions:
        running |= condition.running
        level = Health.DOWN if condition.down else Health.DEGRADED
        if condition.faults and level < health:
            health, fault = level, f"{driver.name}: {condition.faults[0]}"
    return Checkup(health, running, fault)


class ProcessDriver:
    """A driver in another process. `if_absent` says what it means to be without it, and why."""

    def __init__(self, name: str, timeout: float, if_absent: Callable[[str], Condition]) -> None:
        self.name = name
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
        if report is None or now - self._heard_at > self._timeout:
            absent = self._if_absent(
                f"it has not answered for {self._timeout:g} s" if report else "it is not running"
            )
            return absent.model_copy(update={"running": grant is not None and now < grant.until})
        if grant is not None and report.order < grant.number:
            return report.condition.model_copy(update={"running": True})
        return report.condition


class LinkDriver:
    """A node cannot serve without a carrier on some interface of each network that it joins."""

    name = "link"

    def __init__(self, networks: Iterable[Collection[str]]) -> None:
        self._networks = [devices for devices in networks if devices]
        self._condition = self._look()

    def order(self, order: Order, now: float) -> None:
        self._condition = self._look()

    def condition(self, now: float) -> Condition:
        return self._condition

    def excuse(self, now: float) -> None:
        pass

    def _look(self) -> Condition:
        faults = {
            f"{', '.join(sorted(devices))} has no carrier": None
            for devices in self._networks
            if not any(map(has_carrier, devices))
        }
        return Condition(running=False, down=bool(faults), faults=tuple(faults))
