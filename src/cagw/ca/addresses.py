"""EPICS address lists: hosts, each with an optional port, separated by spaces."""

import re
from typing import NamedTuple

from cagw.host_names import is_name, is_numeric


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def parse_port(text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,5}", text) and 0 < int(text) < 65536):
        raise ValueError(f"{text!r} is not a port; give a number from 1 to 65535")
    return int(text)


def parse_address(text: str, default_port: int) -> Address:
    host, colon, port = text.partition(":")
    if not (is_name(host) or is_numeric(host)) or ":" in port:
        raise ValueError(
            f"{text!r} is not an IPv4 address or a host name; "
            "write it as 192.0.2.1, ioc1 or ioc1:5064"
        )
    return Address(host, parse_port(port) if colon else default_port)


def parse_address_list(text: str, default_port: int) -> tuple[Address, ...]:
    return tuple(dict.fromkeys(parse_address(word, default_port) for word in text.split()))
