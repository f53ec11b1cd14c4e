"""Copies the circuits' output into the journal, so that the partner can resume at any byte.

A client must not get a byte that the partner may lack. Mostly it is enough to send the frame first.
If the frame is large, or the link is behind or loses packets, the output is held back until the
partner has the frame.

A large payload becomes a *blob*, which crosses once for all the clients that get it. It goes in
pieces, a few at a time, so that small frames do not queue behind it.

A circuit whose output does not fit the budget, or waits too long for the link, is *past the budget*
for a while. The journal then has only where its messages end, and it can be resumed only there.
"""

import logging
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from cagw.gateway.net.stream import Stream
from cagw.gateway.pair.crash.frames import Frames
from cagw.gateway.pair.crash.records import NUMBER, PAIR, Op

log = logging.getLogger(__name__)

# Up to this size, output goes into the frame as it is, and may overdraw the budget.
SMALL_BYTES = 16 * 1024
_PIECE_BYTES, _WINDOW_BYTES = 64 * 1024, 256 * 1024
_OVER_BUDGET = "its output is over pair.journal_mbit"
# So many seconds' worth of the budget may be spent at once.
_BURST_SECONDS = 1.0
_BLOB_SECONDS, _TRIM_SECONDS = 1.0, 0.5
# A circuit stays past the budget for twice as long each time that it soon falls back again.
_SHORTEST_RETRY, _LONGEST_RETRY = 1.0, 16.0


class _Hold(NamedTuple):
    """The output up to `end` may go when the partner has this frame and this blob."""

    end: int
    frame: int
    blob: int


@dataclass(slots=True, eq=False)
class Copy:
    """What has been journalled of one stream's output."""

    stream: Stream
    number: int
    end: int
    # Its output always waits for the partner. A client with several holes in its stream, or one
    # without SACK, could not say that it holds bytes which the partner lacks.
    is_strict: bool = False
    # While it is past the budget: where its output ended when that began, and when it is tried
    # again.
    skipped_from: int | None = None
    retry_at: float = -math.inf
    retry_seconds: float = 0.0
    last_blob: int = 0
    # Of a write circuit: its last mark in the journal.
    mark: tuple[int, ...] = ()
    holds: deque[_Hold] = field(default_factory=deque)
    held_from: int = 0


@dataclass(slots=True)
class _Blob:
    number: int
    data: memoryview
    made_at: float
    sent: int = 0


class Copier:
    """A copy is in `_holding` exactly while it has holds. Blobs cross in order."""

    def __init__(self, frames: Frames, budget: float, patience: float) -> None:
        """`budget` is in bytes a second. Output waits for a blob for `patience` seconds at most."""
        self._frames = frames
        self._budget = budget
        self._patience = patience
        self._credit, self._credited_at = budget * _BURST_SECONDS, -math.inf
        # The copies with output in this frame, each with where that output begins.
        self._new: list[tuple[Copy, int]] = []
        self._holding: dict[Copy, None] = {}
        self._untrimmed: dict[Copy, None] = {}
        self._trimmed_at = -math.inf
        # By the identity of the payload, which a blob keeps alive.
        self._blobs: dict[int, _Blob] = {}
        self._unsent: deque[_Blob] = deque()
        # For each piece on its way: its frame, its size, and the last blob that it completes.
        self._pieces: deque[tuple[int, int, int]] = deque()
        self._last_blob = self._delivered_blob = 0

    @property
    def is_holding(self) -> bool:
        return bool(self._holding)

    @property
    def is_sending(self) -> bool:
        return bool(self._unsent)

    def has_room_for(self, size: int) -> bool:
        reserve = self._budget * _BURST_SECONDS if size <= SMALL_BYTES else 0
        return size <= self._credit + reserve

    def take(self, copy: Copy, end: int, now: float) -> None:
        """A client's output has grown to there."""
        stream, start, copy.end = copy.stream, copy.end, end
        if not self._frames.is_current:
            return
        self._new.append((copy, start))
        if copy.skipped_from is not None and not self._may_retry(copy, now):
            return
        size = end - start
        if not stream.is_queueing and len(stream.pending) == size <= min(SMALL_BYTES, self._credit):
            self._credit -= size
            self._untrimmed[copy] = None
            self._frames.add_output(copy.number, start, stream.pending)
            return
        parts = stream.last_output(size)
        cost = sum(len(it) for it in parts if len(it) <= SMALL_BYTES or _key(it) not in self._blobs)
        if not self.has_room_for(cost):
            _fall_back(copy, now, _OVER_BUDGET)
            return
        self._credit -= cost
        self._untrimmed[copy] = None
        copy.is_strict |= end - start > SMALL_BYTES
        position = end - sum(map(len, parts))
        for part in parts:
            if len(part) <= SMALL_BYTES:
                self._frames.add_output(copy.number, position, part)
            else:
                blob = self._blob_of(part, now).number
                copy.last_blob = max(copy.last_blob, blob)
                self._frames.add(Op.OUTPUT_BLOB, copy.number, PAIR.pack(position, blob))
            position += len(part)

    def take_whole(self, copy: Copy, end: int) -> None:
        """For a write circuit, whose output must come in one frame with the change of its state."""
        for part in copy.stream.last_output(end - copy.end):
            self._frames.add_output(copy.number, copy.end, part)
            copy.end += len(part)
            self._credit -= len(part)
        self._untrimmed[copy] = None

    def watch(self, copy: Copy) -> None:
        """Tell the partner when the peer has all of its output so far."""
        self._untrimmed[copy] = None

    def close_frame(self) -> None:
        """Add pieces, and hold back the output that must wait for this frame."""
        frames = self._frames
        if self._unsent:
            self._add_pieces()
        is_prompt = not self._new or frames.is_prompt
        for copy, start in self._new:
            if copy.holds or copy.is_strict or not is_prompt:
                if not copy.holds:
                    copy.held_from = start
                    copy.stream.limit_output(start)
                    self._holding[copy] = None
                copy.holds.append(_Hold(copy.end, frames.number, copy.last_blob))
                frames.is_urgent = True
        self._new.clear()

    def follow_partner(self) -> None:
        """Let go of the output that the partner now has."""
        delivered = self._frames.delivered
        while self._pieces and self._pieces[0][0] <= delivered:
            self._delivered_blob = max(self._delivered_blob, self._pieces.popleft()[2])
        if self._unsent and sum(size for _, size, _ in self._pieces) < _WINDOW_BYTES:
            self._frames.commit_soon()
        for copy in list(self._holding):
            holds = copy.holds
            while holds and holds[0].frame <= delivered and holds[0].blob <= self._delivered_blob:
                copy.held_from = holds.popleft().end
                copy.stream.limit_output(copy.held_from if holds else math.inf)
            if not holds:
                del self._holding[copy]

    def forget(self, copy: Copy) -> None:
        """Its stream's limit is the caller's to lift."""
        copy.holds.clear()
        self._holding.pop(copy, None)
        self._untrimmed.pop(copy, None)

    def start_afresh(self) -> None:
        for table in (self._blobs, self._unsent, self._pieces):
            table.clear()
        self._delivered_blob = self._last_blob

    def tick(self, now: float) -> None:
        most = self._budget * _BURST_SECONDS
        earned = self._budget * min(now - self._credited_at, 2 * _BURST_SECONDS)
        self._credit, self._credited_at = min(self._credit + earned, most), now
        is_late = self._unsent and now > self._unsent[0].made_at + self._patience
        # A client that is slower than the link loses nothing by waiting.
        if is_late and any(it.stream.acknowledged() >= it.held_from for it in self._holding):
            self._give_up_blobs(now)
        for key, blob in list(self._blobs.items()):
            if blob.number <= self._delivered_blob and now > blob.made_at + _BLOB_SECONDS:
                self._frames.add(Op.FORGET, self._blobs.pop(key).number)
        if now > self._trimmed_at + _TRIM_SECONDS:
            self._trimmed_at = now
            for copy in list(self._untrimmed):
                self._trim(copy)
        self.follow_partner()

    def _may_retry(self, copy: Copy, now: float) -> bool:
        """Not if its output alone has been over the budget meanwhile."""
        assert copy.skipped_from is not None
        if now >= copy.retry_at:
            seconds = now - copy.retry_at + copy.retry_seconds
            if copy.end - copy.skipped_from > self._budget * seconds:
                _fall_back(copy, now, _OVER_BUDGET)
            else:
                copy.skipped_from = None
        return copy.skipped_from is None

    def _trim(self, copy: Copy) -> None:
        acknowledged = copy.stream.acknowledged()
        if acknowledged >= 0:  # or it has come to this node with output in flight
            self._frames.add(Op.ACKNOWLEDGED, copy.number, NUMBER.pack(acknowledged))
        if acknowledged >= (copy.end if copy.skipped_from is None else copy.skipped_from):
            del self._untrimmed[copy]

    def _blob_of(self, data: memoryview, now: float) -> _Blob:
        if (blob := self._blobs.get(key := _key(data))) is None:
            self._last_blob += 1
            blob = self._blobs[key] = _Blob(self._last_blob, data, now)
            self._unsent.append(blob)
            self._frames.add(Op.BLOB, blob.number, NUMBER.pack(len(data)))
        return blob

    def _add_pieces(self) -> None:
        frames, on_the_way = self._frames, sum(size for _, size, _ in self._pieces)
        while self._unsent and on_the_way < _WINDOW_BYTES:
            blob = self._unsent[0]
            piece = blob.data[blob.sent : blob.sent + _PIECE_BYTES]
            blob.sent, on_the_way = blob.sent + len(piece), on_the_way + len(piece)
            is_last = blob.sent == len(blob.data)
            frames.add(Op.PIECE, blob.number, bytes(piece))
            frames.is_urgent = True
            self._pieces.append((frames.number, len(piece), blob.number * is_last))
            if is_last:
                self._unsent.popleft()

    def _give_up_blobs(self, now: float) -> None:
        """The link is slower than the budget. The output goes once the partner has been told."""
        frames, first = self._frames, self._unsent[0].number
        while self._unsent:
            frames.add(Op.FORGET, self._blobs.pop(_key(self._unsent.popleft().data)).number)
        frames.is_urgent = True
        self._pieces.append((frames.number, 0, self._last_blob))
        for copy in self._holding:
            if copy.last_blob >= first:
                _fall_back(copy, now, "the link to the partner is too slow for its output")


def _fall_back(copy: Copy, now: float, why: str) -> None:
    if now > copy.retry_at + _LONGEST_RETRY:
        log.info("%s is past the journal's budget: %s", copy.stream, why)
        copy.retry_seconds = _SHORTEST_RETRY
    else:
        copy.retry_seconds = min(2 * copy.retry_seconds, _LONGEST_RETRY)
    copy.skipped_from, copy.retry_at = copy.end, now + copy.retry_seconds


def _key(data: memoryview) -> int:
    """The same for every view of one whole payload."""
    return id(data.obj) if len(data) == memoryview(data.obj).nbytes else id(data)
