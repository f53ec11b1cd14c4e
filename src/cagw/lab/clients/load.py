"""A client that checks all that it gets. It prints a `Tally` ten times a second.

Arguments: libca or caproto, how nice it is to be, how many circuits, how many PVs on each, the
number of the first PV, and how many the IOC has. A client that does more than monitor those PVs
also gets the number of its own records, and one of the `JOBS`. It does the job on its first
circuit.
"""

import contextlib
import itertools
import json
import os
import struct
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, Protocol

from cagw.ca import dbr
from cagw.lab.clients.libca import Libca
from cagw.lab.clients.records import CAMERA, FRAME_BYTES, IMAGE_BYTES, SCAN_SECONDS, picture

MAX_CIRCUITS = 100
_TICK, _TICKS_PER_LINE, _TICKS_PER_IMAGE = 0.01, 10, 50
# The IOC's timer may fire a little early.
_SOONEST_STEP = 0.8 * SCAN_SECONDS
_DOUBLE = struct.Struct("d")


@dataclass(slots=True)
class Tally:
    """Counts are since the start."""

    # Since the last tally: the longest wait for an update that has ended, and the longest that
    # has not. The second is None until every PV has had a value.
    gap: float = 0.0
    silence: float | None = None
    # Since the last tally: the longest wait for an image.
    image_gap: float = 0.0
    disconnects: int = 0
    # Circuits, as the client asked for them, that have lost a channel.
    broken: int = 0
    updates: int = 0
    backwards: int = 0
    images: int = 0
    corrupt: int = 0
    sent: int = 0
    # The IOC itself reports these four, which `records.COUNTS` explains.
    arrived: int = 0
    repeated: int = 0
    skipped: int = 0
    lost: int = 0
    completed: int = 0
    failed: int = 0
    # Steps of a scan that were reported as complete before the IOC can have completed them.
    early: int = 0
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
        if isinstance(self.ca, Libca):
            self.ca.hear_failed_writes(partial(self.on_done, False))
        for index in range(circuits * count):
            channel = self.ca.open(f"load:{(first + index) % size}", index // count)
            self.ca.monitor(channel, dbr.DOUBLE, partial(self._on_value, index))
        self.ca.flush()

    def report(self) -> None:
        now, oldest, tally = monotonic(), min(self._seen), self.tally
        tally.silence = now - oldest if oldest else None
        gap, tally.gap = tally.gap, 0.0
        image_gap, tally.image_gap = tally.image_gap, 0.0
        fields = asdict(tally) | {"gap": gap, "image_gap": image_gap}
        print(json.dumps([["tally", now, fields]]), flush=True)

    def put_next(self, channel: Any, on_done: Callable[[bool], None] | None = None) -> bool:
        """The numbers count up from 1, and one is used up only if the library took the put."""
        is_sent = self.ca.put(channel, dbr.DOUBLE, _DOUBLE.pack(self.tally.sent + 1), on_done)
        self.tally.sent += is_sent
        return is_sent

    def on_done(self, is_ok: bool) -> None:
        self.tally.failed += not is_ok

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


class _Job(Protocol):
    """A job writes only to records that no other client uses, so their counts are its alone."""

    def tick(self, count: int) -> None: ...


class _Feedback:
    """Sends 100 numbered plain puts a second."""

    def __init__(self, client: _Client, number: str) -> None:
        self._client, self._channel = client, client.ca.open(f"load:puts{number}.A")

    def tick(self, count: int) -> None:
        self._client.put_next(self._channel)


class _Scan:
    """Sends numbered put-callbacks, each when the last has ended or a disconnect has voided it."""

    def __init__(self, client: _Client, number: str, record: str = "scan") -> None:
        self._client, self._channel = client, client.ca.open(f"load:{record}{number}.A")
        # How many channels had been lost when the open put was sent. None if none is open.
        self._open_since: int | None = None

    def tick(self, count: int) -> None:
        if self._open_since != self._client.tally.disconnects:
            self._open_since = self._client.tally.disconnects
            if not self._put():
                self._open_since = None

    def _put(self) -> bool:
        on_done = partial(self._on_done, monotonic() + _SOONEST_STEP)
        return self._client.put_next(self._channel, on_done)

    def _on_done(self, soonest: float, is_ok: bool) -> None:
        tally = self._client.tally
        self._client.on_done(is_ok)
        tally.completed += is_ok
        tally.early += is_ok and monotonic() < soonest
        self._open_since = None


class _Camera:
    """Monitors images, and checks every byte of each."""

    def __init__(self, client: _Client, name: str = CAMERA, size: int = FRAME_BYTES) -> None:
        self.channel = client.ca.open(name)
        self._tally, self._size = client.tally, size
        self._last_number, self._last_at = 0, 0.0
        picture(0, size)  # the first takes long to make
        client.ca.monitor(self.channel, dbr.CHAR, self._on_image)
        client.ca.flush()

    def tick(self, count: int) -> None:
        """The images come by themselves."""

    def _on_image(self, data: bytes) -> None:
        # A waveform is empty until its first write.
        if len(data) > 1 or self._last_at:
            now, number, tally = monotonic(), int.from_bytes(data[:8]), self._tally
            tally.images += 1
            tally.corrupt += data != picture(number, self._size)
            tally.backwards += number < self._last_number
            tally.image_gap = max(tally.image_gap, now - (self._last_at or now))
            self._last_number, self._last_at = number, now


class _Mixture(_Scan):
    """Puts every kind of write on one circuit.

    It sends 100 numbered puts a second, every tenth with a callback. It keeps a slow put-callback
    open, and twice a second writes a 2 MB image, which it also monitors.
    """

    def __init__(self, client: _Client, number: str) -> None:
        super().__init__(client, number, "slow")
        self._puts = client.ca.open(f"load:puts{number}.A")
        self._image = _Camera(client, f"load:image{number}", IMAGE_BYTES).channel

    def tick(self, count: int) -> None:
        on_done = None if count % 10 else partial(self._on_numbered_done, monotonic())
        self._client.put_next(self._puts, on_done)
        super().tick(count)
        if count % _TICKS_PER_IMAGE == 0:
            image = picture(count // _TICKS_PER_IMAGE, IMAGE_BYTES)
            self._client.ca.put(self._image, dbr.CHAR, image)

    def _put(self) -> bool:
        on_done = partial(self._on_done, 0.0)
        return self._client.ca.put(self._channel, dbr.DOUBLE, _DOUBLE.pack(1), on_done)

    def _on_numbered_done(self, sent_at: float, is_ok: bool) -> None:
        self._client.on_done(is_ok)
        self._client.tally.round_trip = monotonic() - sent_at


JOBS: dict[str, Callable[[_Client, str], _Job]] = {
    "scan": _Scan,
    "feedback loop": _Feedback,
    "camera": lambda client, number: _Camera(client),
    "writer": _Mixture,
}


def main(
    library: str,
    niceness: str,
    circuits: str,
    count: str,
    first: str,
    size: str,
    own: str | None = None,
    job_name: str = "writer",
) -> None:
    os.nice(int(niceness))
    with contextlib.suppress(OSError):
        Path("/proc/self/autogroup").write_text(niceness)
    client = _Client(library, *map(int, (circuits, count, first, size)))
    job = JOBS[job_name](client, own) if own else None
    due = monotonic()
    for tick in itertools.count(1):
        # A tick that is late does not slow the rate, and a stall is not made up for in a burst.
        due = max(due + (_TICK if job else _TICK * _TICKS_PER_LINE), monotonic())
        time.sleep(max(due - monotonic(), 0))
        if job:
            job.tick(tick)
        if not job or tick % _TICKS_PER_LINE == 0:
            client.report()


if __name__ == "__main__":
    main(*sys.argv[1:])
