"""The EPICS_CA_* and EPICS_CAS_* variables. An empty variable counts as unset."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from cagw.ca.addresses import Address, parse_address_list, parse_port
from cagw.errors import UserError

SERVER_PORT = 5064
REPEATER_PORT = 5065

T = TypeVar("T")


def parse_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{text!r} is not a time; give seconds, such as 1 or 0.5")
    return seconds


def _parse_period(text: str) -> float:
    if (seconds := parse_seconds(text)) < 0.1:
        raise ValueError(f"{text!r} is too short; give 0.1 seconds or more")
    return seconds


def _parse_switch(text: str) -> bool:
    if text.upper() not in ("YES", "NO"):
        raise ValueError(f"{text!r} is neither YES nor NO")
    return text.upper() == "YES"


class Environment:
    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables

    def is_set(self, name: str) -> bool:
        return bool(self._variables.get(name, "").strip())

    def _read(self, name: str, parse: Callable[[str], T], default: T) -> T:
        if not self.is_set(name):
            return default
        try:
            return parse(self._variables[name].strip())
        except ValueError as error:
            raise UserError(f"{name}: {error}") from None

    def folder(self, name: str) -> Path | None:
        return Path(self._variables[name]) if self.is_set(name) else None

    def port(self, name: str, default: int) -> int:
        return self._read(name, parse_port, default)

    def period(self, name: str, default: float) -> float:
        return self._read(name, _parse_period, default)

    def switch(self, name: str, default: bool) -> bool:
        return self._read(name, _parse_switch, default)

    def integer(self, name: str, default: int, highest: int) -> int:
        def parse(text: str) -> int:
            if not (text.isascii() and text.isdigit() and int(text) <= highest):
                raise ValueError(f"{text!r} is not a whole number from 0 to {highest}")
            return int(text)

        return self._read(name, parse, default)

    def addresses(self, name: str, port: int) -> tuple[Address, ...]:
        return self._read(name, lambda text: parse_address_list(text, port), ())
