"""The syntax of an IPv4 host."""

import re
from ipaddress import IPv4Address

_HOST_NAME = re.compile(r"(?:\w[\w-]{0,62}\.)*\w[\w-]{0,62}\.?", re.ASCII)
_MAX_HOST_NAME = 253


def is_numeric(host: str) -> bool:
    try:
        IPv4Address(host)
    except ValueError:
        return False
    return True


def is_name(host: str) -> bool:
    return (
        len(host) <= _MAX_HOST_NAME
        and _HOST_NAME.fullmatch(host) is not None
        and not host.replace(".", "").isdigit()
    )


def parse_own_address(text: str) -> str:
    """An address of this host, or in a pair the name of one of the node's."""
    if not (text in ("public", "private") or is_numeric(text)):
        raise ValueError(f"{text!r} is no IPv4 address; give one, or in a pair public or private")
    return text
