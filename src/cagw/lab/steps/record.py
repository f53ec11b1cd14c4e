"""What was seen during one run, and the two times that follow from it."""

import itertools
import json
import re
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from cagw.lab.clients.load import Tally
from cagw.lab.hosts.agent import EXITED
from cagw.lab.hosts.load_ioc import REPORT
from cagw.lab.hosts.remote import Remote
from cagw.lab.hosts.tripwire import HALTED

_TRANSITION = re.compile(r" rmtd INFO \w+ -> (\w+):")
# Data that has been silent for this long at the end has not come back.
STILL_SILENT = 0.5
_KEPT_LINES, _LAST_LINES = 1000, 40


class Reply(NamedTuple):
    """A search reply: when it came, from which address, and which server it named."""

    at: float
    sender: str
    named: str


@dataclass(frozen=True, slots=True)
class Gap:
    seconds: float
    # The data had not come back by the end of the run.
    is_open: bool


@dataclass(slots=True)
class Outcome:
    """What came of one fault of a campaign."""

    fault: str
    node: str
    # How many circuits that node had.
    circuits: int
    # What the clients suffered, as `harms.py` counts it, and what else did not go as it must.
    harms: dict[str, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    # For each kind of client, its longest wait less its period, in seconds.
    pauses: dict[str, float] = field(default_factory=dict)
    # Why circuits were reset, as the nodes' statuses say.
    resets: dict[str, int] = field(default_factory=dict)
    # What the processes logged from the fault on. It is kept only if the fault was noticed.
    lines: list[str] = field(default_factory=list)

    @property
    def failure(self) -> str:
        return "; ".join([*(f"{what}: {n}" for what, n in self.harms.items()), *self.problems])


class Record:
    """All that the processes of one run have reported. Every time is on the lab's monotonic clock.

    The hosts' reading threads add to it while the steps read it. Only `lines` loses entries by
    itself, and a step copies a collection before it loops over it. After `close`, further lines are
    ignored.
    """

    def __init__(self) -> None:
        self.marks: list[tuple[float, str]] = []
        self.states = defaultdict[str, list[tuple[float, str]]](list)
        self.replies: list[Reply] = []
        self.updates = defaultdict[int, list[float]](list)
        self.disconnects: list[float] = []
        self.tallies: dict[str, list[tuple[float, Tally]]] = {}
        self.figures: dict[str, float] = {}
        self.halted: list[str] = []
        self.heard_client_at = 0.0
        self.lines = deque[tuple[float, str]](maxlen=_KEPT_LINES)
        self.outcomes: list[Outcome] = []
        # For each load that writes, its record. For each record, the waits between its writes.
        self.written_by: dict[str, str] = {}
        self.write_gaps = defaultdict[str, list[tuple[float, float]]](list)
        self._counts: dict[str, dict[str, int]] = {}
        self.crashes: list[str] = []
        self.fault_at: float | None = None
        self.answered_after: float | None = None
        self.ended_at = 0.0
        self._last_words: dict[tuple[str, str], str] = {}
        self._in_traceback: set[tuple[str, str]] = set()
        self._is_closed = False

    @property
    def last_lines(self) -> list[str]:
        return [line for _, line in list(self.lines)[-_LAST_LINES:]]

    def close(self) -> None:
        """What follows is only the clearing up."""
        self._is_closed = True

    def on_line(self, remote: Remote, process: str, line: str, at: float) -> None:
        if self._is_closed:
            return
        # libca may write on after the JSON, before the end of its line.
        if process.startswith("load ") and line.startswith("[["):
            ((_, when, fields),) = json.JSONDecoder().raw_decode(line)[0]
            counts = self._counts.get(self.written_by.get(process, ""), {})
            entry = when + remote.offset, Tally(**fields | counts)
            self.tallies.setdefault(process, [entry]).append(entry)
            return
        if process == "ioc" and line.startswith(REPORT):
            for name, counts in json.JSONDecoder().raw_decode(line, len(REPORT))[0].items():
                self.write_gaps[name].append((at, counts.pop("gap")))
                self._counts[name] = counts
            return
        if process.startswith("visitor ") and not line.startswith(EXITED):
            return
        if process == "client" and line.startswith("["):
            for kind, when, *details in json.JSONDecoder().raw_decode(line)[0]:
                self._note(kind, when + remote.offset, details)
            self.heard_client_at = at
            return
        self.lines.append((at, f"{remote.name} {process}: {line}"))
        if found := _TRANSITION.search(line):
            self.states[remote.name].append((at, found[1]))
        elif line == HALTED:
            self.halted.append(remote.name)
        elif line.startswith("Traceback"):
            self._in_traceback.add((remote.name, process))
        elif (remote.name, process) in self._in_traceback and not line.startswith(" "):
            self._in_traceback.remove((remote.name, process))
            self.crashes.append(f"{process} on {remote.name} printed a traceback: {line}")
        elif line.startswith(EXITED):
            words = self._last_words.get((remote.name, process), "")
            status = line.removeprefix(EXITED)
            self.crashes.append(f"{process} on {remote.name} exited with{status}: {words}")
        self._last_words[remote.name, process] = line

    def gaps(self, since: float) -> list[tuple[float, float]]:
        """From each update of each PV to its next, or to the end."""
        gaps = [
            gap
            for times in list(self.updates.values())
            for gap in itertools.pairwise([*times, max(self.ended_at, times[-1])])
        ]
        # A load tells only of its longest.
        for tallies in list(self.tallies.values()):
            gaps += [(at - tally.gap, at) for at, tally in tallies]
            gaps.append((self.ended_at - (tallies[-1][1].silence or 0), self.ended_at))
        return [gap for gap in gaps if gap[1] > since]

    def total(self, count: str) -> int:
        """One count of the tallies, added up over the loads."""
        return sum(getattr(tallies[-1][1], count) for tallies in list(self.tallies.values()))

    def longest_gap(self) -> Gap | None:
        gaps = self.gaps(self.fault_at) if self.fault_at is not None else []
        if not gaps:
            return None
        start, end = max(gaps, key=lambda gap: gap[1] - gap[0])
        return Gap(end - start, end == self.ended_at and end - start > STILL_SILENT)

    def told_after(self) -> float | None:
        """From the first fault until the client first lost a channel."""
        fault = self.fault_at
        return next((at - fault for at in self.disconnects if fault and at > fault), None)

    def _note(self, kind: str, at: float, details: list[object]) -> None:
        if kind == "reply":
            self.replies.append(Reply(at, str(details[0]), str(details[1])))
        elif kind == "update":
            self.updates[int(str(details[0]))].append(at)
        else:
            self.disconnects.append(at)
