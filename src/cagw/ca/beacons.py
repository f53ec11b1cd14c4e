"""Tells from a server's beacons that it is worth searching again."""

from dataclasses import dataclass

from cagw.ca.addresses import Address

MAX_SERVERS = 20_000
# A server reaches its steady period within this many beacons of starting.
_STARTING = 12
# A beacon is an anomaly if the gap before it is this many periods, or only this part of one.
_LATE = 3.25
_EARLY = 0.5


@dataclass(slots=True)
class _History:
    number: int
    heard: float
    period: float = 0.0


class BeaconHistory:
    """The last beacon of each server, for at most `MAX_SERVERS` servers.

    Until every server has had time to be heard, an unknown one counts as new only if its beacon's
    number is low. Otherwise each start of the gateway would find the whole site new.
    """

    def __init__(self, period: float, now: float) -> None:
        self._period = period
        self._all_heard_by = now + 2 * period
        self._servers: dict[Address, _History] = {}

    def is_anomaly(self, server: Address, number: int, now: float) -> bool:
        """True for a server that is new, has restarted, was cut off, or signals a change."""
        history = self._servers.get(server)
        if history is None:
            if len(self._servers) >= MAX_SERVERS:
                self._servers.clear()
                self._all_heard_by = now + 2 * self._period
            self._servers[server] = _History(number, now)
            return number < _STARTING or now > self._all_heard_by
        gap = now - history.heard
        if number == history.number and gap < 0.01 + history.period * _EARLY / 8:
            return False  # the same beacon by a second route
        # An IOC sends its first beacon during iocInit, and ignores searches until its second.
        anomaly = (
            number < history.number
            or history.number == 0
            or gap > _LATE * max(history.period, self._period)
            or gap < _EARLY * history.period
        )
        history.number, history.heard = number, now
        history.period = 0.0 if anomaly else gap
        return anomaly
