"""A real IOC with the loads' records. Argument: its database.

It produces the camera's frames, and prints the counts of the records that take numbered writes.
Both go straight to the records, so the account of the writes does not depend on the gateway.
"""

import ctypes
import itertools
import json
import sys
import time
from time import monotonic
from typing import Any

from cagw.lab.clients import records
from cagw.lab.hosts import real_ioc

REPORT = "lab: the IOC counts "
_TICK, _TICKS_PER_LINE = 0.01, 5
# The database has numbers of its own for the types, which are not Channel Access's.
_DBR_UCHAR, _DBR_DOUBLE = 2, 10
_ROOM_FOR_DBADDR = 256


class _Field:
    def __init__(self, core: Any, name: str) -> None:
        self._core, self._address = core, ctypes.create_string_buffer(_ROOM_FOR_DBADDR)
        if core.dbNameToAddr(name.encode(), self._address):
            raise SystemExit(f"the database has no {name}")

    def get(self) -> int:
        value = ctypes.c_double()
        self._core.dbGetField(self._address, _DBR_DOUBLE, ctypes.byref(value), None, None, None)
        return round(value.value)

    def put(self, data: bytes) -> None:
        self._core.dbPutField(self._address, _DBR_UCHAR, data, ctypes.c_long(len(data)))


class _Account:
    """The counts of one record, and the longest wait between its writes since the last report."""

    def __init__(self, core: Any, record: str) -> None:
        self.last_number = 0
        self._fields = {name: _Field(core, f"{record}.{it}") for name, it in records.COUNTS.items()}
        self._last_at = self._gap = 0.0

    def look(self, now: float) -> None:
        if (number := self._fields["arrived"].get()) != self.last_number:
            self._gap = max(self._gap, now - (self._last_at or now))
            self.last_number, self._last_at = number, now

    def report(self) -> dict[str, float]:
        gap, self._gap = self._gap, 0.0
        # The last number is read first, so the other counts cover at least the writes up to it.
        return {"gap": gap} | {name: field.get() for name, field in self._fields.items()}


def main(database: str) -> None:
    core = real_ioc.start(database).dbCore
    camera, frames = _Field(core, records.CAMERA), itertools.count(1)
    names = [f"load:{kind}{n}" for kind in ("puts", "scan") for n in range(records.WRITERS)]
    accounts = {name: _Account(core, name) for name in names}
    frame_due = monotonic()
    for tick in itertools.count():
        now = monotonic()
        if now >= frame_due:
            camera.put(records.picture(next(frames), records.FRAME_BYTES))
            frame_due = max(frame_due + records.FRAME_SECONDS, now)
        for account in accounts.values():
            account.look(now)
        if tick % _TICKS_PER_LINE == 0:
            counts = {name: it.report() for name, it in accounts.items() if it.last_number}
            if counts:
                print(REPORT + json.dumps(counts), flush=True)
        time.sleep(_TICK)


if __name__ == "__main__":
    main(sys.argv[1])
