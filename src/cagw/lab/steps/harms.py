"""What the clients have suffered, and the step that allows none of it."""

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable
from time import monotonic

from cagw.lab.clients.records import FRAME_SECONDS, SCAN_SECONDS
from cagw.lab.hosts.remote import StepError
from cagw.lab.steps import expectations
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import NODES, PV_SECONDS, World

# A libca that has been reset may wait 10 s before it searches again.
_RUNNING_SECONDS = 25.0
# The counts of a tally that must stay at 0.
_HARMS = {
    "disconnects": "channels lost",
    "failed": "puts failed",
    "early": "put-callbacks completed too early",
    "lost": "writes lost",
    "repeated": "writes repeated or out of order",
    "corrupt": "images or messages corrupt",
    "backwards": "values went backwards",
}
_WRITE_SECONDS = {"feedback loop": 0.01, "scan": SCAN_SECONDS}


def harms(world: World) -> Counter[str]:
    """Since the start, by kind of client and kind of harm."""
    found = Counter({f"monitors, {_HARMS['disconnects']}": len(world.record.disconnects)})
    for name, load in world.loads.items():
        for _, tally in world.record.tallies.get(name, [])[-1:]:
            for count, harm in _HARMS.items():
                found[f"{load.job or 'monitors'}, {harm}"] += getattr(tally, count)
    return +found


def resets(world: World, nodes: Iterable[str] = NODES) -> Counter[str]:
    """Why the workers that now run have reset circuits."""
    found = Counter[str]()
    for node in nodes:
        reasons = (world.status(node).get("circuits") or {}).get("reset", {})
        found.update({f"{why} (on {node})": count for why, count in reasons.items()})
    return found


def pauses(world: World, since: float) -> dict[str, float]:
    """For each kind of client, the longest wait that has ended since then, less its period."""
    record, waits = world.record, defaultdict[str, list[float]](list)
    for times in list(record.updates.values()):
        recent = times[max(bisect.bisect(times, since) - 1, 0) :]
        waits["monitors"] += [end - start - PV_SECONDS for start, end in itertools.pairwise(recent)]
    for name, load in world.loads.items():
        tallies = record.tallies.get(name, [])
        for _, tally in tallies[bisect.bisect(tallies, since, key=lambda it: it[0]) :]:
            kind = f"{load.job}'s scalars" if load.job else "monitors"
            waits[kind].append(tally.gap - world.load_period)
            if load.job == "camera":
                waits["camera's frames"].append(tally.image_gap - FRAME_SECONDS)
        if load.job in _WRITE_SECONDS:
            gaps = record.write_gaps[record.written_by[name]]
            for _, gap in gaps[bisect.bisect(gaps, since, key=lambda it: it[0]) :]:
                waits[f"{load.job}'s writes"].append(gap - _WRITE_SECONDS[load.job])
    return {kind: max(0.0, *each) for kind, each in waits.items() if each}


def await_progress(world: World, seconds: float = _RUNNING_SECONDS) -> None:
    """Every client gets something new, so a write that was lost has left a jump in the numbers."""
    world.acted_at = world.settled_at = monotonic()
    expectations.loads_run(world, seconds)
    expectations.data_flows(world, seconds)


@step("no client has noticed anything")
def _unnoticed(world: World) -> None:
    record = world.record
    if noticed := [each for each in record.outcomes if each.failure]:
        first = f"{noticed[0].fault} on {noticed[0].node}: {noticed[0].failure}"
        raise StepError(f"{len(noticed)} of {len(record.outcomes)} faults failed, first {first}")
    problems = []
    try:
        await_progress(world)
    except StepError as error:
        problems.append(str(error))
    if record.fault_at is not None and not record.outcomes:
        for kind, seconds in pauses(world, record.fault_at).items():
            record.figures[f"gap less period, ms, {kind}"] = seconds * 1000
    if problems := [f"{what}: {count}" for what, count in harms(world).items()] + problems:
        reasons = [f"{count} reset because {why}" for why, count in resets(world).items()]
        raise StepError("; ".join(problems + reasons))
