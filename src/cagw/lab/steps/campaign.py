"""The step that takes the same clients through one fault after another.

Each fault hits a node that has circuits, at a random moment. The clients must then make progress,
the fault is mended, and the pair must be whole and protect every circuit before the next fault.
Whatever the clients suffer during all that is counted against the fault, and the campaign goes on.
"""

import contextlib
import random
import re
import signal
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from time import monotonic

from cagw.lab.hosts.loopback import DAEMONS
from cagw.lab.hosts.remote import StepError
from cagw.lab.steps import actions, expectations, harms
from cagw.lab.steps.record import Outcome
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import NODES, PORT, World
from cagw.rmt.core.placement import RETURN_SECONDS

# It is the longest cycle of any client, so a fault is as likely at each point of each cycle.
_RANDOM_SECONDS = 0.5
_PROTECTION_SECONDS = 10.0
# A fault must outlast the pair's slowest timeout, which patience stretches.
_DETECTION_SECONDS = 1.5
# A client that only monitors finds its circuit dead by an echo, which libca sends after 30 s.
_ECHO_SECONDS = 60.0
# With less time than this before an address returns, the next fault could fall into that move.
_MARGIN_SECONDS = 1.5
_SHOWN_LINES, _LEAD_SECONDS = 100, 1.5
_AWAY = re.compile(r"the service address of \S+ is on \S+$")
# libca frames each complaint in these lines.
_LIBCA_FRAME = re.compile(r"\.{20}|: +(Source File|Current Time): ")
_NETWORKS = ("public", "private", "plant")


@dataclass(frozen=True, slots=True)
class _Fault:
    """A fault without `seconds` lasts until the clients have shown that they run in spite of it."""

    bring: Callable[[World, str], object]
    mend: Callable[[World, str], object]
    seconds: float | None = None
    ends_worker: bool = False


def _signal(names: list[str] | None, number: signal.Signals, world: World, node: str) -> None:
    world.signal(node, names, number)


def _start(daemon: str, world: World, node: str) -> None:
    world.start_daemons(node, [daemon])


def _unplug(networks: tuple[str, ...], world: World, node: str) -> None:
    world.hosts.unplug(node, *networks)


def _heal(world: World, node: str) -> None:
    world.hosts.heal()


_FAULTS = {
    "power cut": _Fault(actions.power_loss, actions.power_on, ends_worker=True),
    "freeze": _Fault(
        partial(_signal, None, signal.SIGSTOP), partial(_signal, None, signal.SIGCONT), 3
    ),
    **{
        f"killed {it}": _Fault(
            partial(_signal, [it], signal.SIGKILL), partial(_start, it), None, it == "cagw"
        )
        for it in DAEMONS
    },
    "pulled cables": _Fault(partial(_unplug, _NETWORKS), _heal, 3),
    **{f"pulled {it} cable": _Fault(partial(_unplug, (it,)), _heal, 3) for it in _NETWORKS},
    "pulled public and private cables": _Fault(partial(_unplug, _NETWORKS[:2]), _heal, 3),
    "split": _Fault(lambda world, node: actions.split(world, "reach"), _heal, 5),
    "lost heartbeats": _Fault(lambda world, node: actions.split(world, "hear"), _heal, 5),
    "drain": _Fault(
        lambda world, node: actions.order(world, "drain", node),
        lambda world, node: actions.order(world, "undrain", node),
    ),
}
_ANY = f"(?:{'|'.join(_FAULTS)})"


@step("each fault comes NUMBER times?")
def _rounds(world: World, count: str) -> None:
    if float(count) < 1:
        raise StepError("each fault has to come at least once")
    world.rounds = int(float(count))


@step("each fault waits until the addresses are home")
def _awaits_return(world: World) -> None:
    world.awaits_return = True


@step(f"the nodes suffer in turn: ({_ANY}(?:, {_ANY})*)")
def _campaign(world: World, listed: str) -> None:
    if not world.service_addresses:
        raise StepError("the nodes have no service addresses")
    faults, outcomes, node = listed.split(", ") * world.rounds, world.record.outcomes, NODES[-1]
    for number, fault in enumerate(faults, 1):
        (node, circuits), start = _next_victim(world, node), monotonic()
        outcomes.append(outcome := Outcome(fault, node, circuits))
        has_recovered = _suffer(world, outcome)
        failed = sum(bool(each.failure) for each in outcomes)
        pause = outcome.pauses.get("monitors", 0) * 1000
        world.tell(
            f"fault {number} of {len(faults)}, {fault} on {node} with {circuits} circuits: "
            f"{outcome.failure or 'unnoticed'} "
            f"(gap less period {pause:.0f} ms, took {monotonic() - start:.1f} s, {failed} failed)"
        )
        for line in (
            *(f"{n} reset because {it}" for it, n in outcome.resets.items()),
            *outcome.lines,
        ):
            world.tell(f"    {line}")
        if not has_recovered and number < len(faults):
            _restart_both(world)


def _next_victim(world: World, last: str) -> tuple[str, int]:
    """The node with more circuits, and how many. Nodes that are both at home take turns."""
    hosts = list(world.service_addresses.values())
    counts = {it: world.remote(it).call("count_circuits", hosts=hosts, port=PORT) for it in NODES}
    if not any(counts.values()):
        raise StepError("neither node has a circuit on a service address")
    weight = bool if world.awaits_return else int
    node = max(NODES, key=lambda it: (weight(counts[it]), it != last))
    return node, counts[node]


def _suffer(world: World, outcome: Outcome) -> bool:
    """Fills in the outcome. Returns whether the pair is whole and the clients run."""
    fault, node, record = _FAULTS[outcome.fault], outcome.node, world.record
    old_harms = harms.harms(world)
    # A worker that starts again counts from 0.
    old_resets = harms.resets(world, [it for it in NODES if it != node or not fault.ends_worker])
    time.sleep(random.uniform(0, _RANDOM_SECONDS))
    start, has_recovered = monotonic(), False
    with _noting(world, outcome, "during the fault"):
        fault.bring(world, node)
        if fault.seconds is None:
            harms.await_progress(world)
        else:
            time.sleep(max(fault.seconds, _DETECTION_SECONDS * world.patience))
    if fault.seconds is None:
        outcome.pauses = harms.pauses(world, start)
    mended_at = monotonic()
    with _noting(world, outcome, "after the fault"):
        fault.mend(world, node)
        able_at = _await_both(world)
        harms.await_progress(world)
        has_recovered = True
        _await_protection(world)
        # A node that has kept an address may be about to return it, at a time that is not known.
        has_kept = any(node in each for each in world.status(node).get("addresses", {}).values())
        is_late = monotonic() > able_at + RETURN_SECONDS - _MARGIN_SECONDS
        if world.awaits_return or has_kept or is_late:
            _await_return(world)
    if fault.seconds is None:
        later = harms.pauses(world, mended_at).get("monitors", 0.0)
        outcome.pauses["monitors, at the mending"] = later
    else:
        outcome.pauses = harms.pauses(world, start)
    outcome.harms = dict(harms.harms(world) - old_harms)
    outcome.resets = dict(harms.resets(world) - old_resets)
    if outcome.failure:
        lines = (
            f"{at - start:+.3f} {line}"
            for at, line in list(record.lines)
            if at > start - _LEAD_SECONDS
        )
        outcome.lines = [line for line in lines if not _LIBCA_FRAME.search(line)][:_SHOWN_LINES]
    return has_recovered


@contextlib.contextmanager
def _noting(world: World, outcome: Outcome, when: str) -> Iterator[None]:
    """A failed step or a crash goes into the outcome, and so does not end the run."""
    crashes = world.record.crashes
    try:
        yield
    except StepError as error:
        if str(error) not in crashes:
            outcome.problems.append(f"{when}, {error}")
    while crashes:
        outcome.problems.append(crashes.pop(0))


def _await_both(world: World) -> float:
    """Awaits a pair with no alarm but that an address is away. Returns when both could serve."""
    able_at = monotonic()

    def obstacle() -> str | None:
        nonlocal able_at
        statuses = {node: world.status(node) for node in NODES}
        states = {node: status.get("state", "not running") for node, status in statuses.items()}
        if set(states.values()) != {"MASTER", "SLAVE"}:
            able_at = monotonic()
            return expectations.described(states)
        alarms = [it for each in statuses.values() for it in each["alarms"] if not _AWAY.match(it)]
        return f"there is an alarm: {alarms[0]}" if alarms else None

    world.wait(obstacle, None)
    return able_at


def _await_protection(world: World) -> None:
    if world.setting("pair", "protect_circuits") is False:
        return
    world.acted_at = monotonic()
    try:
        expectations.protected(world, _PROTECTION_SECONDS)
    except StepError as error:
        raise StepError(f"not every circuit is protected: {error}") from None


def _await_return(world: World) -> None:
    def obstacle() -> str | None:
        homes = {node: [node] for node in NODES}
        is_home = all(world.status(node).get("addresses") == homes for node in NODES)
        return None if is_home else "the addresses do not go home"

    if obstacle():
        world.wait(obstacle, None)
        harms.await_progress(world)
        _await_protection(world)


def _restart_both(world: World) -> None:
    world.tell("    The pair has not recovered, so both nodes are restarted.")
    for node in NODES:
        actions.power_loss(world, node)
    world.hosts.heal()
    world.record.crashes.clear()
    for node in NODES:
        actions.power_on(world, node)
    expectations.is_whole(world, None)
    harms.await_progress(world, _ECHO_SECONDS)
    # If protection does not come, the next fault shows it.
    with contextlib.suppress(StepError):
        _await_protection(world)
