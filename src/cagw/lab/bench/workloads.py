"""What is measured. Each workload has a fresh IOC and gateway, and gives its figures by name.

CPU is that of the busier worker of a pair, since that is what limits it.
"""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cagw.ca import wire
from cagw.lab.bench.rig import DIRECT, Rig

Figures = dict[str, float]

COUNTER = 'record(calc, "bench:{}") {{ field(SCAN, "%s second") field(CALC, "VAL+1") }}'
_SETTING = 'record(ao, "bench:{}") {{ field(PINI, "YES") }}'
_IMAGE = (
    'record(waveform, "bench:{}") {{ field(SCAN, ".1 second") field(FTVL, "DOUBLE") '
    'field(NELM, "250000") }}'
)
_NAMES_PER_DATAGRAM, _DATAGRAMS_PER_SECOND = 25, 1000


@dataclass(frozen=True, slots=True)
class Size:
    """How large every workload is, and how long it runs."""

    factor: float = 1.0
    seconds: float = 4.0

    def of(self, count: int) -> int:
        return max(round(count * self.factor), 1)


def busiest(before: list[float], after: list[float]) -> float:
    return max(now - then for then, now in zip(before, after, strict=True))


def _watch(rig: Rig, size: Size, pvs: int, circuits: int, is_by_volume: bool = False) -> Figures:
    rig.start_gateway()
    client = rig.client("watch", pvs, circuits, 0, 0)
    client.figures()
    time.sleep(size.seconds / 4)
    client.ask()
    before = rig.cpu()
    time.sleep(size.seconds)
    seen, after = client.ask(), rig.cpu()
    updates = max(seen["updates"], 1)
    figures = {
        "delivered, %": 100 * seen["updates"] / (updates + seen["skipped"]),
        "p99 delay, ms": seen["p99"] * 1e3,
    }
    if rig.command == DIRECT:
        return figures
    if is_by_volume:
        return {"CPU per GB, s": busiest(before, after) / max(seen["bytes"], 1) * 1e9} | figures
    return {"CPU per update, µs": busiest(before, after) / updates * 1e6} | figures


def _monitors(pvs: int, circuits: int, rig: Rig, size: Size) -> Figures:
    rig.start_ioc(COUNTER % ".1", size.of(pvs))
    return _watch(rig, size, size.of(pvs), circuits)


def _arrays(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_IMAGE, images := size.of(4))
    for number in range(images):
        rig.client("put", number, 1).figures()
    return _watch(rig, size, images, 4, is_by_volume=True)


def _connect(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_SETTING, pvs := size.of(30_000))
    rig.start_gateway()
    figures = {"time, s": rig.client("watch", pvs, 1, 0, 0).figures()["seconds"]}
    return figures | ({"memory, MB": rig.megabytes()} if rig.workers else {})


def _round_trips(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_SETTING, 1)
    rig.start_gateway(flags=["-no_cache"])
    return {
        f"{title}, µs": rig.client(verb, 0, size.of(300)).figures()["median"] * 1e6
        for verb, title in (("get", "uncached read"), ("put", "put-callback"))
    }


def _searches(rig: Rig, size: Size, names: int | None = 20_000) -> Figures:
    """None of the names is served. Without a number of them, none is asked for twice."""
    if rig.command == DIRECT:
        return {}
    rig.start_gateway("\n".join(f"[A-Z]+[0-9]S{n}:.*:Temp[0-9]:.* ALLOW" for n in range(200)))
    count = round(size.seconds * _DATAGRAMS_PER_SECOND) * _NAMES_PER_DATAGRAM
    requests = [
        wire.search_request(n, b"LINAC%d:BPM:%06d:X" % divmod(n % (names or count), 10_000))
        for n in range(count)
    ]
    version = wire.message(wire.Command.VERSION, 0, wire.MINOR_VERSION)
    before, start = rig.cpu(), time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for sent, first in enumerate(range(0, count, _NAMES_PER_DATAGRAM)):
            time.sleep(max(start + sent / _DATAGRAMS_PER_SECOND - time.monotonic(), 0))
            datagram = version + b"".join(requests[first : first + _NAMES_PER_DATAGRAM])
            for server in rig.servers:
                sock.sendto(datagram, server)
    time.sleep(size.seconds / 8)
    taken = count - _dropped(rig.pair.port) * _NAMES_PER_DATAGRAM / len(rig.servers)
    cpu = busiest(before, rig.cpu())
    return {"CPU per search, µs": cpu / max(taken, 1) * 1e6, "delivered, %": 100 * taken / count}


def _dropped(port: int) -> int:
    rows = [line.split() for line in Path("/proc/net/udp").read_text().splitlines()[1:]]
    return sum(int(row[-1]) for row in rows if int(row[1].partition(":")[2], 16) == port)


WORKLOADS: dict[str, Callable[[Rig, Size], Figures]] = {
    "wide": partial(_monitors, 10_000, 1),
    "fanout": partial(_monitors, 1_000, 40),
    "arrays": _arrays,
    "connect": _connect,
    "roundtrip": _round_trips,
    "searches": _searches,
    "newnames": partial(_searches, names=None),
}
