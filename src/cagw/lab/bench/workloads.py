"""What is measured. Each workload has a fresh IOC and gateway, and gives its figures by name.

For a pair, CPU is that of the busier worker. A second figure adds up both nodes' workers and
drivers.
"""

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cagw.ca import wire
from cagw.lab.bench.rig import DIRECT, PAIRS, PROTECTED, Rig
from cagw.lab.clients.load import MAX_CIRCUITS

Figures = dict[str, float]

COUNTER = 'record(calc, "bench:{}") {{ field(SCAN, "%s second") field(CALC, "VAL+1") }}'
_SETTING = 'record(ao, "bench:{}") {{ field(PINI, "YES") }}'
_IMAGE = (
    'record(waveform, "bench:{}") {{ field(SCAN, ".1 second") field(FTVL, "DOUBLE") '
    'field(NELM, "250000") }}'
)
_RECORDS_PER_SMALL_IOC = 8
_NAMES_PER_DATAGRAM, _DATAGRAMS_PER_SECOND = 25, 1000


@dataclass(frozen=True, slots=True)
class Size:
    """How large every workload is, and how long it runs."""

    factor: float = 1.0
    seconds: float = 4.0

    def of(self, count: int) -> int:
        return max(round(count * self.factor), 1)


def _watch(
    rig: Rig, size: Size, pvs: int, circuits: int, step: int = 0, is_by_volume: bool = False
) -> Figures:
    """Each circuit monitors so many PVs, and begins `step` further on than the one before."""
    rig.start_gateway()
    clients = [
        rig.client("watch", pvs, min(MAX_CIRCUITS, circuits - first), first * step, step)
        for first in range(0, circuits, MAX_CIRCUITS)
    ]
    for client in clients:
        client.figures()
    time.sleep(size.seconds / 4)
    for client in clients:
        client.ask()
    meter = rig.meter()
    time.sleep(size.seconds)
    parts, used = [client.ask() for client in clients], meter.stop()
    seen = {key: sum(part[key] for part in parts) for key in ("updates", "skipped", "bytes")}
    seen["p99"] = max(part["p99"] for part in parts)
    updates = max(seen["updates"], 1)
    figures = {
        "delivered, %": 100 * seen["updates"] / (updates + seen["skipped"]),
        "p99 delay, ms": seen["p99"] * 1e3,
    }
    if rig.command == PROTECTED:
        figures["circuits protected, %"] = 100 * rig.protected_share()
    if is_by_volume:
        return used.figures("CPU per GB", "s", 1e9 / max(seen["bytes"], 1)) | figures
    return used.figures("CPU per update", "µs", 1e6 / updates) | figures


def _monitors(pvs: int, circuits: int, rig: Rig, size: Size) -> Figures:
    rig.start_ioc(COUNTER % ".1", size.of(pvs))
    return _watch(rig, size, size.of(pvs), circuits)


def _scattered(rig: Rig, size: Size) -> Figures:
    """Each IOC scans at its own moment, and each client gets two updates at a time."""
    if rig.command == DIRECT:
        return {}
    iocs = size.of(50)
    rig.start_plant(COUNTER % ".1", iocs, _RECORDS_PER_SMALL_IOC)
    return _watch(rig, size, 2, iocs * _RECORDS_PER_SMALL_IOC // 2, step=2)


def _arrays(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_IMAGE, images := size.of(4))
    for number in range(images):
        rig.client("put", number, 1).figures()
    return _watch(rig, size, images, 4, is_by_volume=True)


def _connect(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_SETTING, pvs := size.of(30_000))
    rig.start_gateway()
    meter = rig.meter()
    figures = {"time, s": rig.client("watch", pvs, 1, 0, 0).figures()["seconds"]}
    figures |= meter.stop().figures("CPU", "s")
    return figures | ({"memory, MB": rig.megabytes()} if rig.workers else {})


def _chain(rig: Rig, size: Size) -> Figures:
    """Cold PVs through one gateway and through three.

    With absent names there are fewer, because libca then sends only one datagram in 32 ms.
    """
    if rig.command in PAIRS:
        return {}
    rig.start_ioc(_SETTING, many := size.of(30_000))
    figures = {}
    for pvs, absent, remark in ((many, 0, ""), (size.of(3000), many // 100, ", some absent")):
        for hops in (1, 3):
            with rig.chain(0 if rig.command == DIRECT else hops):
                figures[f"through {hops}{remark}, s"] = rig.client("mixed", pvs, absent).figures()[
                    "seconds"
                ]
    return figures


def _pipelined(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_SETTING, 1)
    rig.start_gateway(flags=["-no_cache"])
    count, figures = size.of(200_000), {}
    for verb in ("read", "write"):
        meter = rig.meter()
        figures[f"{verb}, µs"] = rig.client(f"{verb}s", 0, count).figures()["seconds"] / count * 1e6
        figures |= meter.stop().figures(f"CPU per {verb}", "µs", 1e6 / count)
    return figures


def _round_trips(rig: Rig, size: Size) -> Figures:
    rig.start_ioc(_SETTING, 1)
    rig.start_gateway(flags=["-no_cache"])
    count, figures = size.of(300), {}
    for verb, title in (("get", "uncached read"), ("put", "put-callback")):
        meter = rig.meter()
        figures[f"{title}, µs"] = rig.client(verb, 0, count).figures()["median"] * 1e6
        figures |= meter.stop().figures(f"CPU per {title}", "µs", 1e6 / count)
    return figures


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
    meter, start = rig.meter(), time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for sent, first in enumerate(range(0, count, _NAMES_PER_DATAGRAM)):
            time.sleep(max(start + sent / _DATAGRAMS_PER_SECOND - time.monotonic(), 0))
            datagram = version + b"".join(requests[first : first + _NAMES_PER_DATAGRAM])
            for server in rig.servers:
                sock.sendto(datagram, server)
    time.sleep(size.seconds / 8)
    taken = count - _dropped(rig) * _NAMES_PER_DATAGRAM / len(rig.servers)
    figures = meter.stop().figures("CPU per search", "µs", 1e6 / max(taken, 1))
    return figures | {"delivered, %": 100 * taken / count}


def _dropped(rig: Rig) -> int:
    """Workers on one host see the same sockets, which their inodes tell apart."""
    tables = [Path(f"/proc/{worker.pid}/net/udp").read_text() for worker in rig.workers]
    rows = {row[9]: row for table in tables for row in map(str.split, table.splitlines()[1:])}
    return sum(int(row[-1]) for row in rows.values() if row[1].endswith(f":{rig.pair.port:04X}"))


WORKLOADS: dict[str, Callable[[Rig, Size], Figures]] = {
    "wide": partial(_monitors, 10_000, 1),
    "fanout": partial(_monitors, 1_000, 40),
    "scattered": _scattered,
    "arrays": _arrays,
    "connect": _connect,
    "chain": _chain,
    "pipelined": _pipelined,
    "roundtrip": _round_trips,
    "searches": _searches,
    "newnames": partial(_searches, names=None),
}
