"""The steps that measure, and expect nothing but a load."""

import statistics
import time

from cagw.lab.hosts.remote import StepError
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import NODES, World


@step("the workers' costs are measured for TIME")
def _costs(world: World, seconds: float) -> None:
    record = world.record

    def read() -> list[float]:
        cpu = [world.remote(node).call("cpu", name="cagw") for node in NODES]
        return [*cpu, record.total("updates") + sum(map(len, list(record.updates.values())))]

    before, since = read(), time.monotonic()
    time.sleep(seconds)
    *cpu, updates = (now - then for now, then in zip(read(), before, strict=True))
    if not updates:
        raise StepError("no update came")
    for node, used in zip(NODES, cpu, strict=True):
        record.figures[f"CPU of {node}'s worker, µs an update"] = used / updates * 1e6
    tallies = [it for each in list(record.tallies.values()) for at, it in list(each) if at > since]
    if trips := [tally.round_trip for tally in tallies if tally.round_trip]:
        record.figures["put-callback, ms"] = statistics.median(trips) * 1e3
