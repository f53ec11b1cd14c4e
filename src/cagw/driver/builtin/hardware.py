"""The driver that watches a kind of sensor, so that an ailing host hands over before it dies."""

import csv
from dataclasses import dataclass
from fnmatch import fnmatchcase

import psutil

from cagw.config.schema import Hardware
from cagw.driver.builtin.commands import KILLING_SECONDS
from cagw.driver.builtin.execute import CommandError, execute
from cagw.driver.interface import Alarm, Context, Driver, Fault

_IPMI_SECONDS = 20.0
_IPMI_CRITICAL = ("cr", "nr", "lcr", "lnr", "ucr", "unr")


@dataclass(frozen=True, slots=True)
class Reading:
    name: str
    value: float | None
    # The device's own judgement, where it has one.
    is_bad: bool = False


def judge(reading: Reading, limits: Hardware, was_bad: bool) -> str | None:
    """What is wrong. Once past a limit, a value must come back by the hysteresis to be cleared."""
    above, below, value = limits.above, limits.below, reading.value
    if above is None and below is None:
        return (
            f"{reading.name} is {'down' if value is None else 'critical'}"
            if reading.is_bad
            else None
        )
    for limit, sign, side in ((above, 1, "above"), (below, -1, "below")):
        if limit is not None and value is not None:
            margin = abs(limit) / 20 if limits.hysteresis is None else limits.hysteresis
            if sign * (value - limit) > (-margin if was_bad else 0):
                return f"{reading.name} went {side} {limit:g}"
    return None


class HardwareDriver(Driver):
    """A sensor that has had a bad reading stays at fault until it gives a good one."""

    timeout = _IPMI_SECONDS + KILLING_SECONDS

    def __init__(self, context: Context, limits: Hardware) -> None:
        super().__init__(context)
        self.status_interval = limits.interval
        self._limits = limits
        self._bad: dict[str, str] = {}

    def status(self) -> None:
        try:
            readings = self._read()
            trouble = f"no {self._limits.sensor} sensor matches {self._limits.match!r}"
        except (OSError, CommandError) as error:
            readings, trouble = [], f"cannot read the {self._limits.sensor} sensors: {error}"
        # A sensor that falls silent is no reason to fail over, and no sign of recovery.
        heard = {each.name for each in readings}
        self._bad = {name: text for name, text in self._bad.items() if name not in heard} | {
            each.name: verdict
            for each in readings
            if (verdict := judge(each, self._limits, each.name in self._bad))
        }
        if self._bad:
            raise Fault("; ".join(self._bad.values()))
        if not readings:
            raise Alarm(trouble)

    def _read(self) -> list[Reading]:
        limits = self._limits
        match limits.sensor:
            case "memory":
                return [Reading("memory use in percent", psutil.virtual_memory().percent)]
            case "disk":
                path = "/" if limits.match == "*" else limits.match
                used = psutil.disk_usage(str(self.context.folder / path)).percent
                return [Reading(f"use of {path} in percent", used)]
            case "link":
                stats = psutil.net_if_stats().items()
                found = [Reading(name, None, not each.isup) for name, each in stats]
            case "ipmi":
                command = [*limits.command, "-c", "sdr", "list"]
                found = _parse_sdr(execute(command, _IPMI_SECONDS, self.context.folder))
            case "temperature":
                found = [
                    Reading(
                        f"{chip}/{each.label or index}",
                        each.current,
                        each.current >= (each.critical or 1e9),
                    )
                    for chip, sensors in psutil.sensors_temperatures().items()
                    for index, each in enumerate(sensors, 1)
                ]
            case "fan":
                found = [
                    Reading(f"{chip}/{each.label or index}", each.current)
                    for chip, sensors in psutil.sensors_fans().items()
                    for index, each in enumerate(sensors, 1)
                ]
        return [each for each in found if fnmatchcase(each.name, limits.match)]


def _parse_sdr(output: str) -> list[Reading]:
    """A sensor with a reading is `name,value,unit,state`, and any other `name,id,state,...`."""
    readings = []
    for row in csv.reader(output.splitlines()):
        if len(row) >= 4:
            try:
                readings.append(Reading(row[0], float(row[1]), row[3] in _IPMI_CRITICAL))
            except ValueError:
                if row[2] == "ok" or row[2] in _IPMI_CRITICAL:
                    readings.append(Reading(row[0], None, row[2] != "ok"))
    return readings
