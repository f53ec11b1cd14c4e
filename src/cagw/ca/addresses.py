"""EPICS address lists: hosts, each with an optional port, separated by spaces."""

import re
import socket
from ipaddress import IPv4Address
from typing import NamedTuple

from cagw.system.host_names import dotted_address, is_name, is_numeric

_NUMBER = re.compile(r"\+?0*(\d{1,10})", re.ASCII)
_FOUR_NUMBERS = re.compile(r"\+?\d+(\.\+?\d+){3}", re.ASCII)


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


def read_address(text: str, default_port: int) -> Address:
    """As EPICS base's aToIPAddr, which takes more spellings than `parse_address` does."""
    written, colon, port_text = text.partition(":")
    port = _NUMBER.fullmatch(port_text if colon else "0")
    if not (port and int(port[1]) < 65536 and (host := _read_host(written))):
        raise ValueError(f"{text!r} is not of the form 192.0.2.1, ioc1 or ioc1:5064")
    return Address(host, int(port[1]) or default_port)


def _read_host(text: str) -> str | None:
    if _FOUR_NUMBERS.fullmatch(text):
        return dotted_address(text)
    if number := _NUMBER.fullmatch(text):
        return str(IPv4Address(int(number[1]))) if int(number[1]) < 2**32 else None
    try:  # the C library's short and hexadecimal forms, such as 127.1
        return socket.inet_ntoa(socket.inet_aton(text))
    except (OSError, ValueError):
        return text if is_name(text) else None


def parse_address_list(text: str, default_port: int) -> tuple[Address, ...]:
    return tuple(dict.fromkeys(parse_address(word, default_port) for word in text.split()))
