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
