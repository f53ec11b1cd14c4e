"""The step of the long soak: everything comes and goes, and nothing may grow."""

import itertools
import random
import signal
import statistics
import time
from collections import defaultdict
from collections.abc import Callable

from cagw.lab.hosts.loopback import DAEMONS
from cagw.lab.hosts.remote import StepError
from cagw.lab.steps import expectations
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import NODES, World

_VISITORS, _CIRCUITS, _PVS = 3, 20, 50
_PAUSE_SECONDS = 1.0
# By which the last fifth of the run may exceed the second.
_SLACK = {"MB": 3.0, "descriptors": 5.0}


def _command(world: World, node: str, *commands: str) -> None:
    for command in commands:
        world.remote(node).call("ask_rmtd", node=node, command=command)


def _restart(world: World, host: str, process: str, start: Callable[[], None]) -> None:
    world.signal(host, [process], signal.SIGKILL)
    time.sleep(_PAUSE_SECONDS)
    start()


def _faults(world: World, node: str) -> list[Callable[[], None]]:
    """The workers are never restarted, or a leak would not show. Nor is anything on node b."""
    return [
        lambda: _command(world, node, "failover"),
        lambda: _command(world, node, "drain", "undrain"),
        lambda: _command(world, node, "reload"),
        lambda: _restart(world, "ioc", "ioc", lambda: world.start_ioc("ioc")),
        lambda: _restart(world, "a", "rmtd", lambda: world.start_daemons("a", ["rmtd"])),
    ]


@step("memory and descriptors stay flat for TIME, while clients, the IOC and the role churn")
def _churn(world: World, seconds: float) -> None:
    choose, end = random.Random(0).choice, time.monotonic() + seconds
    samples = defaultdict[tuple[str, str, str], list[float]](list)
    for turn in itertools.count():
        name = f"visitor {turn % _VISITORS}"
        if turn >= _VISITORS:
            world.signal("client", [name], signal.SIGKILL)
        numbers = [_CIRCUITS, _PVS, turn * _CIRCUITS * _PVS, world.load_size, turn % _VISITORS]
        world.start_load_process("client", name, "libca", numbers)
        time.sleep(2 * _PAUSE_SECONDS)
        choose(_faults(world, choose(NODES)))()
        expectations.is_whole(world, None)
        time.sleep(_PAUSE_SECONDS)
        for node, daemon in itertools.product(NODES, DAEMONS):
            for unit, value in world.remote(node).call("usage", name=daemon).items():
                samples[node, daemon, unit].append(value)
        if time.monotonic() > end and turn >= 4:
            break
    world.record.figures["faults"] = turn + 1
    _judge(world, samples)


def _judge(world: World, samples: dict[tuple[str, str, str], list[float]]) -> None:
    grown = []
    for (node, daemon, unit), values in samples.items():
        fifth, what = len(values) // 5, f"{daemon} on {node}, {unit}"
        # Descriptors follow the clients, who are often all on one node.
        typical = statistics.median if unit == "MB" else max
        fifths = [typical(values[index * fifth :][:fifth]) for index in range(5)]
        world.record.figures |= {f"{what}, fifth {n}": it for n, it in enumerate(fifths, 1)}
        early, late = fifths[1], fifths[4]
        grown += [f"{what}: from {early:.0f} to {late:.0f}"] * (late > early + _SLACK[unit])
    if grown:
        raise StepError("; ".join(grown))
