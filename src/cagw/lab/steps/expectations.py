"""The steps that say what must follow. A time counts from the last action."""

import itertools
import time
from time import monotonic

from cagw.lab.clients.load import Tally
from cagw.lab.clients.probe import SEARCH_PERIOD
from cagw.lab.hosts.remote import StepError
from cagw.lab.steps.record import STILL_SILENT, Reply
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import NODES, PORT, PVS, World
from cagw.rmt.core.machine import SERVING

# So many replies in a row cannot be a turn of the balancing.
_CONVINCING_REPLIES = 10
_BREAK = 4 * SEARCH_PERIOD


def _states(world: World) -> dict[str, str]:
    return {node: world.status(node).get("state", "not running") for node in NODES}


def described(states: dict[str, str]) -> str:
    return ", ".join(f"{node} is {state}" for node, state in states.items())


def _replies_since(world: World, moment: float) -> list[Reply]:
    recent = itertools.takewhile(lambda reply: reply.at > moment, reversed(world.record.replies))
    return list(recent)[::-1]


def _note_answer(world: World, reply: Reply) -> float:
    record = world.record
    if record.fault_at is not None and record.answered_after is None:
        record.answered_after = reply.at - record.fault_at
    return reply.at


@step("HOST is ([A-Z_]+) within TIME")
def _state(world: World, host: str, wanted: str, seconds: float) -> None:
    def obstacle() -> str | float | None:
        name, state = world.resolve(host), world.status(host).get("state", "not running")
        if state != wanted:
            return f"{name} is {state}"
        return next((at for at, logged in world.record.states[name][-1:] if logged == wanted), None)

    world.wait(obstacle, seconds)


@step("there is one master within TIME")
def _one_master(world: World, seconds: float) -> None:
    def obstacle() -> str | None:
        states = _states(world)
        return None if sum(each in SERVING for each in states.values()) == 1 else described(states)

    world.wait(obstacle, seconds)


@step("the pair is whole within TIME")
def is_whole(world: World, seconds: float | None) -> None:
    def obstacle() -> str | None:
        statuses = [world.status(node) for node in NODES]
        if {status.get("state") for status in statuses} != {"MASTER", "SLAVE"}:
            return described(_states(world))
        alarms = [alarm for status in statuses for alarm in status["alarms"]]
        return f"there is an alarm: {alarms[0]}" if alarms else None

    world.wait(obstacle, seconds)


@step('HOST raises the alarm "TEXT" within TIME')
def _alarm(world: World, host: str, text: str, seconds: float) -> None:
    def obstacle() -> str | None:
        alarms = world.status(host).get("alarms", [])
        return None if any(text in alarm for alarm in alarms) else f"its alarms are {alarms}"

    world.wait(obstacle, seconds)


@step("(?:HOST|some node) answers searches within TIME")
def _answers(world: World, host: str | None, seconds: float) -> None:
    senders = [world.address(each, "public") for each in ([host] if host else NODES)]

    def obstacle() -> str | float:
        replies = [each for each in _replies_since(world, world.acted_at) if each.sender in senders]
        first = sum(reply.at <= world.settled_at for reply in replies)
        if len(replies) - first < _CONVINCING_REPLIES:
            return "it does not answer"
        # Replies from while the action was under way count only if they went on without a break.
        while first and replies[first].at - replies[first - 1].at < _BREAK:
            first -= 1
        return _note_answer(world, replies[first])

    world.wait(obstacle, seconds)


@step("searches reach only HOST within TIME")
def _reach_only(world: World, host: str, seconds: float) -> None:
    public = world.address(host, "public")
    wanted = (public, world.service_addresses.get(world.resolve(host), public))

    def obstacle() -> str | float:
        replies = _replies_since(world, world.acted_at)
        run = list(itertools.takewhile(lambda reply: reply[1:] == wanted, reversed(replies)))
        if sum(reply.at > world.settled_at for reply in run) < _CONVINCING_REPLIES:
            return "replies still involve the other node" if replies else "no search is answered"
        return _note_answer(world, run[-1])

    world.wait(obstacle, seconds)


@step("the role stays with HOST for TIME")
def _stays(world: World, host: str, seconds: float) -> None:
    name, since, deadline = world.resolve(host), world.acted_at, monotonic() + seconds
    while True:
        for node in NODES:
            for at, state in list(world.record.states[node]):
                if at > since and (state in SERVING) != (node == name):
                    raise StepError(f"{node} became {state} after {at - since:.1f} s")
        if monotonic() >= deadline:
            break
        time.sleep(min(max(deadline - monotonic(), 0), 0.5))
    if (states := _states(world))[name] not in SERVING:
        raise StepError(described(states))


@step("the data flows within TIME")
def data_flows(world: World, seconds: float | None) -> None:
    def obstacle() -> str | None:
        recently = max(world.settled_at, monotonic() - STILL_SILENT / 2)
        live = sum(times[-1] > recently for times in list(world.record.updates.values()))
        return None if live == len(PVS) else f"{len(PVS) - live} of {len(PVS)} PVs are silent"

    world.wait(obstacle, seconds)


@step("HOST (has|lacks) the service address of HOST within TIME")
def _has_address(world: World, host: str, verb: str, home: str, seconds: float) -> None:
    if (address := world.service_addresses.get(world.resolve(home))) is None:
        raise StepError("the nodes have no service addresses")

    def obstacle() -> str | None:
        try:
            world.remote(host).call("interface", address=address)
        except StepError:
            return "it lacks it" if verb == "has" else None
        return None if verb == "has" else "it has it"

    world.wait(obstacle, seconds)


@step("the client is told within TIME")
def _told(world: World, seconds: float) -> None:
    def obstacle() -> str | float:
        times = [at for at in list(world.record.disconnects) if at > world.acted_at]
        return times[0] if times else "it has lost no channel"

    world.wait(obstacle, seconds)


@step("the client was never disconnected")
def _never_disconnected(world: World) -> None:
    if not world.record.updates:
        raise StepError("no client has had any data")
    if count := len(world.record.disconnects) + world.record.total("disconnects"):
        raise StepError(f"it lost {count} channels")


@step("the loads run within TIME")
def loads_run(world: World, seconds: float) -> None:
    """Every PV, and every kind of write, has been through since this step began."""
    since, tallies = monotonic(), world.record.tallies
    before = {name: tallies[name][-1][1] if name in tallies else Tally() for name in world.loads}

    def obstacle() -> str | None:
        for name, load in world.loads.items():
            at, tally = tallies[name][-1] if name in tallies else (0.0, Tally())
            if tally.silence is None:
                return f"{load.title} has PVs that never had a value"
            if at - tally.silence < since:
                return f"{load.title} has silent PVs"
            old = before[name]
            if name in world.record.written_by and tally.arrived <= old.sent:
                return f"the puts of {load.title} do not arrive"
            if load.job in ("writer", "scan") and tally.completed < old.completed + 2:
                return f"the put-callbacks of {load.title} do not complete"
            if load.job in ("writer", "camera") and tally.images < old.images + 2:
                return f"the images of {load.title} do not come"
        return None if world.loads else "there is no load"

    world.wait(obstacle, seconds)


@step("every PV of the loads has a value again within TIME")
def _heard_again(world: World, seconds: float) -> None:
    """The time that it took is a figure of the run. The loads tell every 0.1 s."""
    record, fault = world.record, world.settled_at

    def obstacle() -> str | float:
        times = []
        for name in world.loads:
            tallies = list(record.tallies.get(name, ()))
            oldest = ((at, at - it.silence) for at, it in tallies if it.silence is not None)
            if (time := next((at for at, seen in oldest if seen > fault), None)) is None:
                return f"{name} has silent PVs"
            times.append(time)
        record.figures["until the last PV had a value, s"] = max(times) - world.acted_at
        return max(times)

    world.wait(obstacle if world.loads else lambda: "there is no load", seconds)


@step("no value was corrupt or went backwards, and no write was repeated or lost in silence")
def _sound(world: World) -> None:
    if not world.record.tallies:
        raise StepError("no load has had any data")
    for name, tallies in list(world.record.tallies.items()):
        tally = tallies[-1][1]
        unexplained = 0 if tally.disconnects else max(tally.skipped - tally.failed, 0)
        for count, what in (
            (tally.corrupt, "images were corrupt"),
            (tally.backwards, "values went backwards"),
            (tally.repeated, "puts were repeated or out of order"),
            (unexplained, "puts were lost"),
        ):
            if count:
                raise StepError(f"{name}: {count} {what}")


@step("every circuit is protected within TIME")
def protected(world: World, seconds: float | None) -> None:
    def obstacle() -> str | None:
        for node in NODES:
            counts = world.status(node).get("circuits")
            if not counts or counts["protected"] < counts["open"]:
                return f"not on {node}, because {counts and counts['why_unprotected']}"
            # The counts are as old as the worker's last report.
            hosts = list(world.service_addresses.values())
            if counts["open"] < world.remote(node).call("count_circuits", hosts=hosts, port=PORT):
                return f"{node} has yet to report its newest circuits"
        return None

    world.wait(obstacle, seconds)


@step("every put succeeded")
def _no_failed_put(world: World) -> None:
    if count := world.record.total("failed") + world.record.total("skipped"):
        raise StepError(f"{count} failed, or were lost")
