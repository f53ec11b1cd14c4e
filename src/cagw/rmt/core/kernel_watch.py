"""Decides when the partner's kernel has fallen silent. No I/O.

A late heartbeat proves little, because a busy host delays its processes. Its kernel still answers
at once, so this node probes it, and can believe its silence much sooner.

At rest there is one probe between two heartbeats, on each path in turn. When one goes unanswered,
every path is probed at each tick. The kernel is silent when a heartbeat is late too, and on every
path that has carried heartbeats lately:

- the kernel used to answer, so no firewall hides it, and
- several probes in a row, since its last sign of life, are overdue. One may just be lost. A probe
  is overdue when it has taken clearly longer than any recent answer on that path, whose queues may
  be full.

A stall of this process is never taken for silence. The local kernel keeps the answers, and a probe
counts as unanswered only up to a moment at which it was seen to be.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.heartbeat import ALL_PATHS, AnyPath

_PROBES_IN_A_ROW, _MOST_PROBES = 4, 12
# By how many ticks a probe or a heartbeat must be late.
_MARGIN = 2
# In heartbeats. It is a little over a half, so that a punctual heartbeat saves the second probe.
_ROUND = 0.55
# A path's longest delay is remembered for between one and two of these.
_MEMORY_SECONDS = 30.0


class Probe(NamedTuple):
    path: AnyPath
    sent: float


@dataclass(slots=True)
class _Path:
    # When each probe was sent that is still waited for, oldest first.
    waiting: list[float] = field(default_factory=list)
    answers: bool = False
    asked_at: float = -math.inf
    # The longest that an answer took, in the last period and in this one.
    delays: tuple[float, float] = (0.0, 0.0)

    def overdue(self, since: float, now: float, margin: float) -> int:
        return sum(since <= sent <= now - max(self.delays) - margin for sent in self.waiting)


class KernelWatch:
    """At each `next_look`, call `look`, send the probes that it asks for, and call `note_sent`."""

    def __init__(self, timing: Timing) -> None:
        self.is_silent = False
        self.next_look = -math.inf
        self._timing = timing
        self._paths = {path: _Path() for path in ALL_PATHS}
        self._alive_at = self._heartbeat_at = self._looked_at = -math.inf
        self._round_at = self._forget_at = -math.inf

    def answers(self, path: AnyPath) -> bool:
        return self._paths[path].answers

    def awaits(self, probe: Probe) -> bool:
        return probe.sent in self._paths[probe.path].waiting

    def note_sent(self, path: AnyPath, now: float) -> Probe:
        """`now` must be read after the probe has gone."""
        self._paths[path].waiting.append(now)
        self._paths[path].asked_at = now
        return Probe(path, now)

    def note_heartbeat(self, now: float) -> None:
        self._alive_at = self._heartbeat_at = now
        self._round_at = now + _ROUND * self._timing.heartbeat
        self.is_silent = False
        self.rest()

    def note_answer(self, probe: Probe) -> None:
        path = self._paths[probe.path]
        # It came no sooner than this, however long this process has been stalled since.
        came = max(probe.sent, self._looked_at)
        if path.answers:
            path.delays = path.delays[0], max(path.delays[1], came - probe.sent)
        path.answers = True
        path.waiting = [sent for sent in path.waiting if sent > probe.sent]
        self._alive_at = max(self._alive_at, came + 1e-9)

    def look(self, heard_on: Sequence[AnyPath], now: float) -> Collection[AnyPath]:
        """The paths to probe now. Every answer that came before `now` must have been noted."""
        timing, tick = self._timing, self._timing.tick
        self._looked_at, margin = now, _MARGIN * tick
        self._forget(now)
        paths = {name: self._paths[name] for name in heard_on}
        late_at = self._heartbeat_at + timing.heartbeat + margin
        self.is_silent = (
            bool(paths)
            and now >= late_at
            and all(
                path.answers and path.overdue(self._alive_at, now, margin) >= _PROBES_IN_A_ROW
                for path in paths.values()
            )
            # Probes that were overdue while heartbeats still came are being dropped on the way.
            and not all(
                path.overdue(-math.inf, self._heartbeat_at, margin) >= _PROBES_IN_A_ROW
                for path in paths.values()
            )
        )
        missed = {
            name: sum(sent >= self._alive_at for sent in path.waiting)
            for name, path in paths.items()
            if path.answers
        }
        # A path that has never answered is tried now and then, because a firewall may be opened.
        due = [
            name
            for name, path in paths.items()
            if not path.answers and now >= path.asked_at + timing.silence
        ]
        if any(missed.values()):
            due += [name for name, count in missed.items() if count < _MOST_PROBES]
        elif now >= self._round_at:
            self._round_at = now + _ROUND * timing.heartbeat
            due += sorted(missed, key=lambda name: paths[name].asked_at)[:1]
        self.next_look = late_at if now < late_at < now + tick else now + tick
        return due

    def rest(self) -> None:
        """Puts off the next look, if every probe that can be answered has been."""
        if not any(path.answers and path.waiting for path in self._paths.values()):
            self.next_look = max(self.next_look, self._round_at)

    def _forget(self, now: float) -> None:
        is_new_period = now >= self._forget_at
        if is_new_period:
            self._forget_at = now + _MEMORY_SECONDS
        for path in self._paths.values():
            if is_new_period:
                path.delays = path.delays[1], 0.0
            if path.waiting and path.waiting[0] < now - self._timing.silence:
                path.answers, path.waiting = False, []
