"""A client that checks all that it gets, and the records that it needs.

Arguments: libca or caproto, how nice it is to be, how many circuits, how many PVs on each, the
number of the first PV, how many the IOC has, and the number of its own records if it is to write.
It prints a `Tally` ten times a second.

One that writes sends 100 numbered puts a second, every tenth with a callback, to a record that
counts any that come out of turn. It keeps a slow put-callback open, and twice a second writes a
2 MB image, which it also monitors.
"""

import contextlib
import itertools
import json
import os
import random
import struct
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from time import monotonic

from cagw.ca import dbr
from cagw.lab.clients.libca import Libca

WRITERS = 4
MAX_CIRCUITS = 100
IMAGE_BYTES = 2 * 2**20
_TICK, _TICKS_PER_LINE, _TICKS_PER_IMAGE = 0.01, 10, 50
_DOUBLE = struct.Struct("d")


def database(count: int, scan: str) -> str:
    counter = 'record(calc, "load:{}") {{ field(SCAN, "{}") field(CALC, "VAL+1") }}'
    own = (
        'record(calc, "load:puts{0}") {{ field(CALC, "C:=C+(A<=B);D:=D+(A>B+1);B:=A;A") }}\n'
        'record(calcout, "load:slow{0}") {{ field(CALC, "A") field(ODLY, "0.3") }}\n'
        'record(waveform, "load:image{0}") {{ field(FTVL, "UCHAR") field(NELM, "{1}") }}'
    )
    writers = [own.format(number, IMAGE_BYTES) for number in range(WRITERS)]
    return "\n".join([*(counter.format(number, scan) for number in range(count)), *writers])


@dataclass(slots=True)
class Tally:
    """Counts are since the start."""

    # Since the last tally: the longest wait for an update that has ended, and the longest that
    # has not. The second is None until every PV has had a value.
    gap: float = 0.0
    silence: float | None = None
    disconnects: int = 0
    # Circuits, as the client asked for them, that have lost a channel.
    broken: int = 0
    updates: int = 0
    backwards: int = 0
    images: int = 0
    corrupt: int = 0
    sent: int = 0
    # As the IOC counts: the last number that it had, and those that came too late or too early.
    arrived: int = 0
    repeated: int = 0
    skipped: int = 0
    completed: int = 0
    failed: int = 0
    # Of the last numbered put-callback.
    round_trip: float = 0.0


class _Client:
    """Monitors counters, which only ever rise, so a lower value is one that came out of order.

    Each priority is one circuit. `_seen` has the time of each channel's last value, or 0 before its
    first. The library's threads write the tally, and the main thread reports it.
    """

    def __init__(self, library: str, circuits: int, count: int, first: int, size: int) -> None:
        self.tally = Tally()
        self._broken: set[int] = set()
        self._seen = [0.0] * (circuits * count)
        self._values = [0.0] * (circuits * count)
        if library == "caproto":
            from cagw.lab.clients.caproto_client import Caproto
        self.ca = (Caproto if library == "caproto" else Libca)(self._on_disconnect)
        for index in range(circuits * count):
            channel = self.ca.open(f"load:{(first + index) % size}", index // count)
            self.ca.monitor(channel, dbr.DOUBLE, partial(self._on_value, index))
        self.ca.flush()

    def report(self) -> None:
        now, oldest, tally = monotonic(), min(self._seen), self.tally
        tally.silence = now - oldest if oldest else None
        gap, tally.gap = tally.gap, 0.0
        print(json.dumps([["tally", now, asdict(tally) | {"gap": gap}]]), flush=True)

    def _on_disconnect(self, priority: int) -> None:
        self._broken.add(priority)
        self.tally.disconnects += 1
        self.tally.broken = len(self._broken)

    def _on_value(self, index: int, data: bytes) -> None:
        now, (value,), tally = monotonic(), _DOUBLE.unpack(data), self.tally
        if self._seen[index] and now - self._seen[index] > tally.gap:
            tally.gap = now - self._seen[index]
        tally.updates += 1
        tally.backwards += value < self._values[index]
        self._seen[index], self._values[index] = now, value


class _Writer:
    """Writes to records that no other writer uses, so that their counts are its alone.

    The numbered puts count up from 1, and a number is used up only if the library took the put. At
    most one slow put-callback is open, unless a disconnect has left the last one in doubt. An image
    follows from its number, so each one that comes back can be checked byte for byte.
    """

    def __init__(self, client: _Client, number: str) -> None:
        self._ca, self._tally = ca, tally = client.ca, client.tally
        self._puts = ca.open(f"load:puts{number}.A")
        self._slow = ca.open(f"load:slow{number}.A")
        self._image = ca.open(f"load:image{number}")
        self._noise = random.Random(0).randbytes(IMAGE_BYTES + 256)
        self._images_sent = self._last_image = 0
        # How many channels had been lost when the slow put was sent. None if none is open.
        self._slow_since: int | None = None
        if isinstance(ca, Libca):
            ca.hear_failed_writes(partial(self._on_done, False))
        ca.monitor(self._image, dbr.CHAR, self._on_image)
        for name, field in (("arrived", "VAL"), ("repeated", "C"), ("skipped", "D")):
            ca.monitor(ca.open(f"load:puts{number}.{field}"), dbr.DOUBLE, _setter(tally, name))

    def tick(self, count: int) -> None:
        ca, tally = self._ca, self._tally
        on_done = None if count % 10 else partial(self._on_numbered_done, monotonic())
        tally.sent += ca.put(self._puts, dbr.DOUBLE, _DOUBLE.pack(tally.sent + 1), on_done)
        if self._slow_since != tally.disconnects:
            self._slow_since = tally.disconnects
            if not ca.put(self._slow, dbr.DOUBLE, _DOUBLE.pack(count), self._on_slow_done):
                self._slow_since = None
        if count % _TICKS_PER_IMAGE == 0:
            # One that fails may have arrived all the same, so its number is not used again.
            self._images_sent += 1
            ca.put(self._image, dbr.CHAR, self._picture(self._images_sent))

    def _picture(self, number: int) -> bytes:
        return number.to_bytes(8) + self._noise[number % 251 :][: IMAGE_BYTES - 8]

    def _on_image(self, data: bytes) -> None:
        if len(data) > 1:
            number, tally = int.from_bytes(data[:8]), self._tally
            tally.images += 1
            tally.corrupt += data != self._picture(number)
            tally.backwards += number < self._last_image
            self._last_image = number

    def _on_done(self, is_ok: bool) -> None:
        self._tally.failed += not is_ok

    def _on_numbered_done(self, sent_at: float, is_ok: bool) -> None:
        self._on_done(is_ok)
        self._tally.round_trip = monotonic() - sent_at

    def _on_slow_done(self, is_ok: bool) -> None:
        self._on_done(is_ok)
        self._tally.completed += is_ok
        self._slow_since = None


def _setter(tally: Tally, name: str) -> Callable[[bytes], None]:
    return lambda data: setattr(tally, name, round(_DOUBLE.unpack(data)[0]))


def main(
    library: str,
    niceness: str,
    circuits: str,
    count: str,
    first: str,
    size: str,
    own: str | None = None,
) -> None:
    os.nice(int(niceness))
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text(niceness)
    client = _Client(library, *map(int, (circuits, count, first, size)))
    writer = _Writer(client, own) if own else None
    for tick in itertools.count(1):
        time.sleep(_TICK if writer else _TICK * _TICKS_PER_LINE)
        if writer:
            writer.tick(tick)
        if not writer or tick % _TICKS_PER_LINE == 0:
            client.report()


if __name__ == "__main__":
    main(*sys.argv[1:])
