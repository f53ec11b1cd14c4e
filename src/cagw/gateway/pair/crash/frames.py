"""Fills the journal's frames, sends them, and knows how far the partner has got with them."""

import math
from collections import deque
from collections.abc import Collection
from time import monotonic
from typing import NamedTuple

from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.crash import records
from cagw.gateway.pair.crash.journal_link import CLOCK, IOC_ADDRESS, WAKE_BYTES
from cagw.gateway.pair.crash.records import RECORD, TIME, Op
from cagw.gateway.pair.links.partner_link import FrameSocket
from cagw.gateway.setup.options import Service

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
    is_large: bool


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
        # The frame that is being filled wants an answer.
        self.is_urgent = False
        # For how long a write or a client's output waits for an answer.
        self.patience = min(service.silence, _LONGEST_PATIENCE)
        self._pump = pump
        self._silence = service.silence
        self._lifetime = service.takeover_delay + _TAKEOVER_SECONDS
        self._records: list[bytes | bytearray | memoryview] = []
        self._size = 0
        self._asked: deque[_Asked] = deque()
        self._asked_at = self._progress_at = self._lossy_until = -math.inf
        self._acknowledged = self._retransmissions = 0
        # From the partner's last answer. One that speaks format version 1 gives none.
        self._clock: float | None = None

    @property
    def is_current(self) -> bool:
        """The partner knows the operations that format version 1 lacks."""
        return self._clock is not None

    @property
    def has_records(self) -> bool:
        return bool(self._records)

    @property
    def is_lossy(self) -> bool:
        return self._pump.now < self._lossy_until

    @property
    def is_prompt(self) -> bool:
        """The frame that is being filled will reach the partner as soon as a client gets output."""
        is_behind = any(it.is_large and it.frame > self.delivered for it in self._asked)
        return self._size <= _PROMPT_BYTES and not (is_behind or self.is_lossy)

    def add(self, op: Op, number: int, *parts: bytes | bytearray | memoryview) -> None:
        """The parts must not change before the frame has been sent."""
        if self.link is not None:
            if not self._records:
                self.commit_soon()
            size = sum(map(len, parts))
            self._records += (RECORD.pack(op, number, size), *parts)
            self._size += RECORD.size + size

    def commit_soon(self) -> None:
        self._pump.dirty.append(self)

    def flush(self) -> None:
        """It is dirty only so that the pass has output, and is committed."""

    def send(self, ends: list[int]) -> None:
        link, now, is_large = self.link, monotonic(), self._size > _PROMPT_BYTES
        if link is None or not (ends or self._records or self.is_urgent):
            return
        if self.is_urgent:
            if self._clock is not None:
                self._records.append(_deadline(self._clock + self._lifetime))
            if self._size < WAKE_BYTES:
                self._records.append(records.record(Op.PADDING, 0, bytes(WAKE_BYTES - self._size)))
        body, self._records, self._size = records.frame(ends, self._records), [], 0
        link.send(body)
        if self.is_urgent:
            self.is_urgent, self._asked_at = False, now
            self._asked.append(_Asked(self.number, now, link.produced, is_large))
        self.number += 1

    def on_link(self, link: FrameSocket | None) -> None:
        self.link, self.covered, self._clock = link, (), None
        self.number, self.answered, self.delivered = 1, 0, 0
        self._records, self._size, self._acknowledged, self._retransmissions = [], 0, 0, 0
        self._asked.clear()
        # It tells the partner that this node knows deadlines.
        self.add(Op.DEADLINE, 0, TIME.pack(-math.inf))
        self.is_urgent = link is not None

    def on_answer(self, frames: int, words: Collection[str]) -> None:
        self.answered, self.delivered = frames, max(self.delivered, frames)
        self.covered = [word for word in words if not word.startswith((CLOCK, IOC_ADDRESS))]
        self.ioc_addresses = [word[1:] for word in words if word.startswith(IOC_ADDRESS)]
        self._clock = next((float(it[1:]) for it in words if it.startswith(CLOCK)), None)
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
        acknowledged, retransmissions = self.link.progress()
        if retransmissions > self._retransmissions:
            self._retransmissions, self._lossy_until = retransmissions, now + _LOSSY_SECONDS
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


def _deadline(moment: float) -> bytes:
    return records.record(Op.DEADLINE, 0, TIME.pack(moment))
