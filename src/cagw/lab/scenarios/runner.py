"""Runs scenarios, each time on fresh hosts, and sums up their times."""

import statistics
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from time import monotonic

from cagw.lab.hosts.hosts import Hosts, Layout
from cagw.lab.hosts.remote import SkippedError, StepError
from cagw.lab.scenarios.scenario import Scenario, Step
from cagw.lab.steps.record import Gap, Outcome, Record
from cagw.lab.steps.world import World


@dataclass(frozen=True, slots=True)
class Run:
    """One run of a scenario. `failure` is None if it passed, or if `skipped` gives a reason."""

    record: Record
    failure: str | None
    gap: Gap | None
    skipped: str | None = None


@dataclass(frozen=True, slots=True)
class Result:
    """All the runs of one scenario."""

    title: str
    runs: list[Run]

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if run.failure]

    @property
    def skipped(self) -> str | None:
        return next((run.skipped for run in self.runs if run.skipped), None)

    @property
    def outcomes(self) -> list[Outcome]:
        return [outcome for run in self.runs for outcome in run.record.outcomes]

    @property
    def searches(self) -> tuple[float, float] | None:
        """The median and the worst."""
        times = [time for run in self.runs if (time := run.record.answered_after) is not None]
        return (statistics.median(times), max(times)) if times else None

    @property
    def gaps(self) -> tuple[Gap, Gap] | None:
        gaps = [run.gap for run in self.runs if run.gap]
        gaps.sort(key=lambda gap: (gap.is_open, gap.seconds))
        if not gaps:
            return None
        low, high = gaps[(len(gaps) - 1) // 2], gaps[len(gaps) // 2]
        return Gap((low.seconds + high.seconds) / 2, high.is_open), gaps[-1]

    @property
    def figures(self) -> dict[str, float]:
        """The medians of what its steps measured."""
        measured = [run.record.figures for run in self.runs]
        names = {name: None for each in measured for name in each}
        return {it: statistics.median(each[it] for each in measured if it in each) for it in names}

    @property
    def broken(self) -> int:
        """How many of the clients' circuits lost a channel, in all runs."""
        records = [run.record for run in self.runs]
        return sum(each.total("broken") + bool(each.disconnects) for each in records)

    @property
    def worst(self) -> Run:
        def badness(run: Run) -> tuple[bool, float, float]:
            return (
                bool(run.failure),
                run.record.answered_after or 0,
                run.gap.seconds if run.gap else 0,
            )

        return max(self.runs, key=badness)


def run_once(
    scenario: Scenario,
    make_hosts: Callable[[Layout], Hosts],
    patience: float,
    on_step: Callable[[Step], None],
    on_news: Callable[[str], None] = lambda text: None,
) -> Run:
    with closing(make_hosts(scenario.layout)) as hosts:
        world = World(hosts, patience)
        world.tell = on_news
        record, place, failure = world.record, "setting up the hosts", None
        try:
            hosts.open(record.on_line)
            for step in scenario.steps:
                on_step(step)
                place = f"{step.place}: {step.text}"
                _perform(world, step)
        except SkippedError as error:
            record.close()
            return Run(record, None, None, str(error))
        except StepError as error:
            failure = f"{place}: {error}"
        # The client reports in batches, so what it saw is known only up to its last.
        record.ended_at = record.heard_client_at or monotonic()
        record.close()
        return Run(record, failure or next(iter(record.crashes), None), record.longest_gap())


def _perform(world: World, step: Step) -> None:
    started, record = monotonic(), world.record
    host = step.perform(world)
    if step.keyword == "Then":
        return
    world.acted_at = world.settled_at = monotonic()
    if step.keyword == "When" and not step.is_pause:
        world.acted_at = world.remote(host).acted_at if host else started
        record.marks.append((world.acted_at, step.text))
        if record.fault_at is None:
            record.fault_at, world.victim = world.acted_at, host and world.resolve(host)
