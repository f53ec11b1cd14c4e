"""The syntax of an IPv4 host, and why a name may have no address."""

import re
from dataclasses import dataclass
from ipaddress import IPv4Address

_HOST_NAME = re.compile(r"(?:\w[\w-]{0,62}\.)*\w[\w-]{0,62}\.?", re.ASCII)
_MAX_HOST_NAME = 253
_DOTTED = re.compile(r"\+?(\d{1,20})\.\+?(\d{1,20})\.\+?(\d{1,20})\.\+?(\d{1,20})", re.ASCII)


@dataclass(frozen=True, slots=True)
class Failure:
    """Why the last lookup of a name gave no address."""

    cause: str
    # True if the name service said that there is no such host, and False if it could not say.
    is_certain: bool

    def describe(self, name: str) -> str:
        return f"cannot resolve {name!a}: {self.cause}"


def dotted_address(text: str) -> str | None:
    """As EPICS base's aToIPAddr reads four numbers: always in decimal, so 010.0.0.1 is 10.0.0.1."""
    found = _DOTTED.fullmatch(text)
    address = ".".join(str(int(part)) for part in found.groups()) if found else ""
    return address if is_numeric(address) else None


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
        raise ValueError(
            f"{text!r} is not an IPv4 address; give one, or in a pair 'public' or 'private'"
        )
    return text
