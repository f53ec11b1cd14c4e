"""The local clients that have registered with the gateway as their repeater.

libca and jca register once and never again. The list is therefore kept in a file, so that the next
gateway goes on sending them beacons. A line has a client's address, its port and the inode of its
socket. The inode shows that the port has not gone to another program since.
"""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path

log = logging.getLogger(__name__)

Subscriber = tuple[str, int]

_HEADING = "# cagw repeater clients, version 1: address, port, socket"
_MAX_FILE_BYTES = 2**20


def save(path: Path, subscribers: Iterable[Subscriber]) -> None:
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        lines = sorted(_lines(subscribers))
        if lines:
            draft.write_text("\n".join([_HEADING, *lines, ""]))
            draft.replace(path)
        else:
            path.unlink(missing_ok=True)
    except OSError as error:
        log.warning(
            "cannot write %s: %s; after a restart, clients on this host will get no beacons. "
            "Make the folder writable, or run caRepeater",
            path,
            error.strerror,
        )


def load(path: Path) -> set[Subscriber]:
    """Those that still have their sockets. A line that is damaged matches no socket."""
    found: dict[Subscriber, set[str]] = {}
    with suppress(OSError), path.open(encoding="ascii", errors="replace") as file:
        for line in file.read(_MAX_FILE_BYTES).splitlines():
            with suppress(ValueError):
                host, port, _ = line.split()
                found.setdefault((str(IPv4Address(host)), int(port)), set()).add(line)
        current = _lines(found)
        return {each for each, lines in found.items() if lines & current}
    return set()


def _lines(subscribers: Iterable[Subscriber]) -> set[str]:
    sockets = _udp_sockets()
    return {
        f"{host} {port} {inode}" for host, port in subscribers for inode in sockets.get(port, ())
    }


def _udp_sockets() -> dict[int, list[str]]:
    """The inodes of this host's sockets, by port. Java's are IPv6 sockets that also take IPv4."""
    sockets: dict[int, list[str]] = {}
    for table in ("udp", "udp6"):
        with suppress(FileNotFoundError):
            for row in Path("/proc/self/net", table).read_text().splitlines()[1:]:
                fields = row.split()
                sockets.setdefault(int(fields[1].partition(":")[2], 16), []).append(fields[9])
    return sockets
