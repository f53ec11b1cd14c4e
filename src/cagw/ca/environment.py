"""The EPICS_CA_* and EPICS_CAS_* variables, read as EPICS base reads them.

The gateway shares them with IOCs and clients, so it must draw the same meaning from a value, even
from a mistaken one. No value is an error. An empty variable is unset, and one of spaces is not.
What is not taken as it is written leaves a warning.
"""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from cagw.ca.addresses import Address, read_address

SERVER_PORT = 5064
REPEATER_PORT = 5065
BEACON_PERIOD = 15.0
# EPICS base takes no port up to IPPORT_USERRESERVED.
_PORTS = range(5001, 65536)

_SPACE = " \t\n\r\v\f"
# What C's "%ld" takes from the start of a text, and what its strtod takes.
_INTEGER = re.compile(r"\s*([-+]?)0*(\d{1,30})", re.ASCII)
_DECIMAL = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.I)
_HEXADECIMAL = re.compile(r"[-+]?0x[\da-f.]+(p[-+]?\d+)?", re.ASCII | re.I)


def parse_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{text!r} is not a time; give seconds, such as 1 or 0.5")
    return seconds


def _read_double(text: str) -> float | None:
    try:
        if _HEXADECIMAL.fullmatch(text):
            return float.fromhex(text)
    except (ValueError, OverflowError):
        return None
    if not _DECIMAL.fullmatch(text):
        return None
    return None if math.isinf(value := float(text)) and "inf" not in text.lower() else value


class Environment:
    """Reads variables and never refuses one.

    As in EPICS base, a bad value gives way to the default or to the nearest good value. Each such
    case adds one line to `warnings`, for the caller to show.
    """

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables
        self.warnings: list[str] = []

    def text(self, name: str) -> str:
        return self._variables.get(name, "")

    def is_set(self, name: str) -> bool:
        return bool(self.text(name))

    def first_set(self, name: str, fall_back: str) -> str:
        """The variable to read. As in EPICS base, a bad value is no reason to fall back."""
        return name if self.is_set(name) else fall_back

    def folder(self, name: str) -> Path | None:
        return Path(text) if (text := self.text(name)).strip() else None

    def server_port(self) -> int:
        return self.port(
            self.first_set("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"), SERVER_PORT
        )

    def port(self, name: str, default: int) -> int:
        return self.integer(name, default, _PORTS[-1], _PORTS[0])

    def integer(self, name: str, default: int, highest: int, lowest: int = 0) -> int:
        """Whatever follows the digits is ignored, so 1e6 is 1."""
        if not (text := self.text(name)):
            return default
        found = _INTEGER.match(text)
        if not (found and lowest <= (value := int(found[1] + found[2])) <= highest):
            cause = f"is not a whole number from {lowest} to {highest}"
            self._warn(f"{name}: {text!r} {cause}, so {default} is used")
            return default
        if text[found.end() :].strip(_SPACE):
            self._warn(f"{name}: {text!r} is read as {value}; write only digits")
        return value

    def period(
        self,
        name: str,
        default: float,
        least: float = 0.1,
        most: float = math.inf,
        zero_is_bad: bool = False,
    ) -> float:
        """A time that is out of range becomes the nearest one in it."""
        if not (text := self.text(name)):
            return default
        value = _read_double(text.strip(_SPACE))
        if value is None or (zero_is_bad and value <= 0):
            self._warn(f"{name}: {text!r} is not a time in seconds, so {default:g} is used")
            return default
        if (nearest := min(max(value, least), most)) != value:
            fault = "short" if value < least else "long"
            self._warn(f"{name}: {text!r} is too {fault}, so {nearest:g} is used")
        return nearest

    def switch(self, name: str, default: bool) -> bool:
        """True only for YES, in any case."""
        text = self.text(name)
        return self._as_switch(name, text.lower() == "yes") if text else default

    def is_automatic(self, name: str, in_any_case: bool = False) -> bool:
        """For an automatic list, which is on unless its value holds "no" or "NO"."""
        text = self.text(name)[:31]  # as much as libca looks at
        text = text.lower() if in_any_case else text
        return not text or self._as_switch(name, not ("no" in text or "NO" in text))

    def addresses(self, name: str, port: int) -> tuple[Address, ...]:
        return self.address_list(name, self.text(name), port)

    def address_list(self, source: str, text: str, port: int) -> tuple[Address, ...]:
        """Also for a flag, with which the C++ gateway only sets the variable."""
        addresses = []
        for word in re.findall(r"\S+", text, re.ASCII):
            try:
                address = read_address(word, port)
            except ValueError as error:
                self._warn(f"{source}: {error}; it is left out")
                continue
            if address.host != word.partition(":")[0]:
                self._warn(f"{source}: {word!r} is read as {address.host}")
            addresses.append(address)
        return tuple(dict.fromkeys(addresses))

    def _as_switch(self, name: str, value: bool) -> bool:
        text, meaning = self.text(name), "YES" if value else "NO"
        if text.upper() != meaning:
            self._warn(f"{name}: {text!r} is read as {meaning}; write YES or NO")
        return value

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
