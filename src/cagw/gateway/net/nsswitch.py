"""Tells a DNS outage from a host that does not exist, where glibc does not.

glibc reports the outcome of the last source in nsswitch.conf. With `hosts: files dns myhostname`,
as many distributions ship it, an outage therefore reads as "Name or service not known", and a
DENY FROM would open whenever DNS failed. On such a host, DNS itself is asked once more.
"""

import ctypes
import re
from pathlib import Path

_PATH = Path("/etc/nsswitch.conf")
_HOSTS_LINE = re.compile(rb"^\s*hosts\s*:([^#\n]*)", re.MULTILINE)
_ACTIONS = re.compile(rb"\[[^\]]*\]")
_CLASS_INTERNET = _TYPE_ADDRESS = 1
_TRY_AGAIN, _NO_RECOVERY = 2, 3


def may_hide_dns_failures() -> bool:
    try:
        line = _HOSTS_LINE.search(_PATH.read_bytes())
    except OSError:
        return False
    return line is not None and b"dns" in _ACTIONS.sub(b" ", line[1]).split()[:-1]


def dns_fails(name: str) -> bool:
    """It blocks, as a lookup does."""
    try:
        library = ctypes.CDLL("libresolv.so.2")
        # It has had its plain name since glibc 2.34.
        search = getattr(library, "res_search", None) or library["__res_search"]
        locate_error = library["__h_errno_location"]
    except (OSError, AttributeError):  # not glibc, and so not this quirk
        return False
    locate_error.restype = ctypes.POINTER(ctypes.c_int)
    answer = ctypes.create_string_buffer(512)
    size = search(name.encode(), _CLASS_INTERNET, _TYPE_ADDRESS, answer, len(answer))
    # An answer means that the first lookup failed, and that DNS has come back since.
    return size >= 0 or locate_error()[0] in (_TRY_AGAIN, _NO_RECOVERY)
