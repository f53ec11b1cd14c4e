"""Fills the journal's frames, sends them, and knows how far the partner has got with them."""

import math
import struct
from collections import deque
from collections.abc import Collection
from time import monotonic
from typing import NamedTuple

from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.crash import records
from cagw.gateway.pair.crash.journal_link import CLOCK, IOC_ADDRESS, WAKE_BYTES
from cagw.gateway.pair.crash.records import NUMBER, RECORD, TIME, Op
from cagw.gateway.pair.links.partner_link import FrameSocket
from cagw.gateway.setup.options import Service

_OUTPUT, _OUTPUT_RECORD = int(Op.OUTPUT), struct.Struct(RECORD.format + "Q")
# One Ethernet frame has room for this, so it is on the wire as soon as a client's output is.
_PROMPT_BYTES = 1300
# For how long a link that has lost a packet is expected to lose more.
_LOSSY_SECONDS = 60.0
# Well within the time for which a client's echo or close waits for its writes.
_LONGEST_PATIENCE = 1.0
# The longest that a takeover goes on asking its clients.
_TAKEOVER_SECONDS = 3.0


class _Asked(NamedTuple):
    """A frame that wants an answer."""

    frame: int
    sent_at: float
    # Where it ends in the link's stream.
    end: int


class Frames:
    """The partner's kernel has the frames up to `delivered`, and its worker those up to `answered`.

    A takeover first reads all that the kernel has, so `delivered` is enough for output. Only an
    answer shows that the partner has not begun a takeover already, so a write needs that.
    """

    def __init__(self, service: Service, pump: Pump) -> None:
        # The number of the frame that is being filled.
        self.number = 1
        self.answered = self.delivered = 0
        self.link: FrameSocket | None = None
        # The addresses whose circuits the partner is ready to resume.
        self.covered: Collection[str] = ()
        # Its addresses towards the IOCs, as of its last answer on any link.
        self.ioc_addresses: Collection[str] | None = None
        # By then the partner no longer uses any frame so far.
        self.expires_at = -math.inf
        # The partner knows the operations that format version 1 lacks.
        self.is_current = False
        # The frame that is being filled wants an answer.
        self.is_urgent = False
        self._pump = pump
        self._silence = service.silence
        self._lifetime = service.takeover_delay + _TAKEOVER_SECONDS
        self._records: list[bytes | bytearray | memoryview] = []
        self._size = 0
        self._asked: deque[_Asked] = deque()
        self._asked_at = self._progress_at = self._lossy_until = -math.inf
        self._answered_lossy_until = -math.inf
        self._acknowledged = self._losses = 0
        # The partner's time in its last answer, and the last frame that was large.
        self._clock, self._last_large = -math.inf, 0

    @property
    def is_lossy(self) -> bool:
        return self._pump.now < self._lossy_until

    @property
    def patience(self) -> float:
        """For how long a write or a client's output waits for an answer.

        A link that has lately made up for a loss is probably doing so again, and is not cut.
        """
        is_recovering = self._pump.now < self._answered_lossy_until
        return _LONGEST_PATIENCE if is_recovering else min(self._silence, _LONGEST_PATIENCE)

    @property
    def is_prompt(self) -> bool:
        """The frame that is being filled will reach the partner as soon as a client gets output."""
        is_behind = self._last_large > self.delivered
        return self._size <= _PROMPT_BYTES and not (is_behind or self.is_lossy)

    def add(self, op: Op, number: int, data: bytes = b"") -> None:
        if self.link is not None:
            if not self._records:
                self.commit_soon()
            self._records += (RECORD.pack(op, number, len(data)), data)
            self._size += RECORD.size + len(data)

    def add_output(self, number: int, position: int, data: bytearray | memoryview) -> None:
        """Call it only as the frame closes, because the data is not copied until then."""
        size = len(data) + NUMBER.size
        self._records += (_OUTPUT_RECORD.pack(_OUTPUT, number, size, position), data)
        self._size += RECORD.size + size

    def commit_soon(self) -> None:
        self._pump.dirty.append(self)

    def flush(self) -> None:
        """It is dirty only so that the pass has output, and is committed."""

    def send(self, ends: list[int]) -> None:
        link = self.link
        if link is None or not (ends or self._records or self.is_urgent):
            return
        if self.is_urgent:
            if self._size > _PROMPT_BYTES:
                self._last_large = self.number
            deadline = TIME.pack(self._clock + self._lifetime)
            self._records.append(records.record(Op.DEADLINE, 0, deadline))
            if self._size < WAKE_BYTES:
                self._records.append(records.record(Op.PADDING, 0, bytes(WAKE_BYTES - self._size)))
        body, self._records, self._size = records.frame(ends, self._records), [], 0
        link.send(body)
        if self.is_urgent:
            self.is_urgent, self._asked_at = False, monotonic()
            self._asked.append(_Asked(self.number, self._asked_at, link.produced))
        self.number += 1

    def on_link(self, link: FrameSocket | None) -> None:
        self.link, self.covered, self.is_current = link, (), False
        self._clock, self._last_large = -math.inf, 0
        self.number, self.answered, self.delivered = 1, 0, 0
        self._records, self._size, self._acknowledged, self._losses = [], 0, 0, 0
        self._asked.clear()
        self.is_urgent = True
        self.commit_soon()

    def on_answer(self, frames: int, words: Collection[str]) -> None:
        self.answered, self.delivered = frames, max(self.delivered, frames)
        self.covered = [word for word in words if not word.startswith((CLOCK, IOC_ADDRESS))]
        self.ioc_addresses = [word[1:] for word in words if word.startswith(IOC_ADDRESS)]
        self._clock = next((float(it[1:]) for it in words if it.startswith(CLOCK)), -math.inf)
        self.is_current = self._clock > -math.inf
        self._answered_lossy_until = self._lossy_until
        self.expires_at = monotonic() + self._lifetime + self._silence
        while self._asked and self._asked[0].frame <= frames:
            self._asked.popleft()

    def overdue_for(self, now: float) -> float:
        """For how long an answer has been awaited, apart from the time that a large frame takes."""
        return now - max(self._asked[0].sent_at, self._progress_at) if self._asked else 0.0

    def tick(self, now: float, is_awaited: bool) -> None:
        """`is_awaited` says that a client's output or a write waits for the partner."""
        if self.link is None:
            return
        acknowledged, losses = self.link.progress()
        if losses > self._losses:
            self._losses, self._lossy_until = losses, now + _LOSSY_SECONDS
        if self._asked and self._acknowledged < min(acknowledged, self._asked[0].end):
            self._progress_at = now
        self._acknowledged = acknowledged
        self.delivered = max(
            [self.delivered, *(i.frame for i in self._asked if i.end <= acknowledged)]
        )
        # TCP notices the loss of a segment quickly only if another follows it.
        is_lost = is_awaited and bool(self._asked) and self.overdue_for(now) < self.patience
        if is_lost or (now >= self._asked_at + self._silence / 3 and not self._asked):
            self.is_urgent = True
            self.commit_soon()
