"""Runs seeded schedules of faults against the simulation, and checks what must always hold."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from cagw.lab.simulation.arbiter import Arbiter
from cagw.lab.simulation.model import PARTNER, USUAL_DELAY, Decide, Simulation
from cagw.rmt.core import machine
from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.fencing import Fencing
from cagw.rmt.core.heartbeat import ALL_PATHS
from cagw.rmt.core.machine import SERVING, Decision, Health, Own, Partner, State, rank_of

FAULTS_PER_SCHEDULE = 8
# The wait at start-up is shortened, as nothing happens in most of it.
TIMING = Timing(startup=0.5)
SETTLING_SECONDS = 1.0
_STEADY_SECONDS = 0.4
_MOVE_STEPS = 4


def _never_yields(own: Own, partner: Partner | None) -> Decision:
    both = own.state in SERVING and partner is not None and partner.state in SERVING
    return machine.decide(own, None if both else partner)


def _both_are_second(own: Own, partner: Partner | None) -> Decision:
    if partner is None or own.state in SERVING or partner.state in SERVING:
        return machine.decide(own, partner)
    return machine.decide(replace(own, first=False), partner)


def _ignores_the_command(own: Own, partner: Partner | None) -> Decision:
    if own.state is State.CMD_TO_FAIL:
        return Decision(own.state, own.term, "")
    return machine.decide(
        own, partner and replace(partner, running=partner.state is State.CMD_TO_FAIL)
    )


# Faulty state machines, to show that the checker would notice.
BUGS: dict[str, Decide] = {
    "master-never-yields": _never_yields,
    "nobody-wins-a-tie": _both_are_second,
    "handover-never-ends": _ignores_the_command,
}


def check_schedule(seed: int, decide: Decide = machine.decide) -> str | None:
    """What went wrong, if anything did."""
    paths = ALL_PATHS if seed % 3 == 0 else ALL_PATHS[:2]
    # Its times are short, so that a schedule outlasts them.
    arbiter = Arbiter(timeout=0.1, ttl=0.8) if seed % 7 < 3 else None
    fencing = partial(Fencing, seed % 4 < 2, 0) if seed % 7 == 0 else None
    pair = Simulation(
        seed, "ab", decide, TIMING, seed % 2 == 1, paths, seed % 4 == 1, arbiter, fencing
    )
    pair.hidden = set(paths[: seed % 5 == 0])
    # For each host, the paths on which its kernel has been within reach from the start.
    in_reach = {name: set(paths) for name in "ab"}
    for _ in range(FAULTS_PER_SCHEDULE):
        _inject(pair)
        if arbiter:
            _inject_at_arbiter(pair, arbiter)
        for name, working in in_reach.items():
            is_up = name in pair.hosts and not pair.hosts[name].halted
            working &= pair.working_paths() if is_up else set()
        # Around the lease and the silence, where the races are.
        pair.run(pair.choices.choice([0.02, 0.3, 0.3, 0.8]) * pair.choices.uniform(0.1, 1.5))
        if any(in_reach[PARTNER[name]] for _, name in pair.presumptions):
            return "a node was presumed lost while its kernel was within reach"
    pair.cut.clear()
    pair.loss, pair.delay = dict.fromkeys(paths, 0.0), dict.fromkeys(paths, USUAL_DELAY)
    pair.moves_fail = pair.moves_hang = False
    # No node is switched off from now on. The arbiter keeps its faults, because a whole pair must
    # not need it.
    pair.fence_fails = True
    for name in "ab":
        if name not in pair.hosts:
            pair.boot(name)
        pair.hosts[name].frozen = pair.hosts[name].halted = False
    pair.run(SETTLING_SECONDS)
    serving, history = pair.serving(), {name: len(each) for name, each in pair.history.items()}
    pair.run(_STEADY_SECONDS)
    if pair.longest_overlap > TIMING.lease:
        return f"two masters for {pair.longest_overlap:.3f} s while a path worked both ways"
    if arbiter and pair.shared:
        return f"{min(pair.shared)} was in use on both nodes, in spite of the arbiter"
    if len(serving) != 1:
        return f"{len(serving)} masters {SETTLING_SECONDS:g} s after the faults ended"
    if pair.serving() != serving or history != {name: len(it) for name, it in pair.history.items()}:
        return "the states still change after the faults have ended"
    # One that can serve may be holding on because the role has been flapping.
    ranks = {name: rank_of(host.health, host.node.drain) for name, host in pair.hosts.items()}
    if ranks[serving.pop()] < min(max(ranks.values()), Health.DEGRADED):
        return "the master is worse off than the slave"
    return _check_addresses(pair) if seed % 2 else None


def _check_addresses(pair: Simulation) -> str | None:
    able = [name for name, host in pair.hosts.items() if host.health > Health.DOWN]
    for home in "ab":
        # It may be on its way back to a node that has recovered.
        for _ in range(_MOVE_STEPS):
            pair.run(0 if pair.holders(home) else TIMING.heartbeat)
        if (holders := pair.holders(home)) not in (able or [""]):
            return f"the address of {home} is on {holders or 'no node'} after the faults ended"
    return None


def _inject_at_arbiter(pair: Simulation, arbiter: Arbiter) -> None:
    choices = pair.choices
    match choices.randrange(10):
        case 0:
            arbiter.unreachable ^= {choices.choice("ab")}
        case 1:
            arbiter.mute ^= {choices.choice("ab")}
        case 2:
            arbiter.delay = choices.choice([0.01, 0.1, 0.5])
        case 3:
            pair.fence_fails = not pair.fence_fails
        case 4:
            pair.silence("a", "b")


def _inject(pair: Simulation) -> None:
    choices = pair.choices
    name, path = choices.choice("ab"), choices.choice(pair.paths)
    host = pair.hosts.get(name)
    match choices.randrange(12):
        case 0:
            pair.boot(name)
        case 1 if host and not host.frozen and choices.random() < 0.5:
            pair.kill_rmtd(name)
        case 1 if host:
            del pair.hosts[name]
        case 2 if host:
            host.frozen = not host.frozen
            host.halted = host.frozen and choices.random() < 0.5
            # A buffer that overflows keeps the oldest.
            del host.inbox[choices.randrange(40) :]
        case 3 if host:
            host.health = choices.choice([Health.FIT, *Health])
        case 4:
            pair.cut ^= {(name, path)}
        case 5:
            pair.silence(*choices.choice(["a", "b", "ab"]))
            if host:
                host.reach = choices.choice([None, 0, 1, 2])
        case 6:
            pair.loss[path] = choices.choice([0, 0.1, 0.3, 0.9])
        case 7:  # delays this long also reorder
            pair.delay[path] = choices.choice([USUAL_DELAY, 0.1, 0.6])
        case 8:
            pair.cut.clear()
        case 9 if host and not host.frozen:
            host.node.set_drained(choices.random() < 0.7)
        case 10:
            pair.moves_fail, pair.moves_hang = choices.random() < 0.5, choices.random() < 0.5
        case _ if host and not host.frozen:
            pair.command_failover(name)


def check_schedules(
    seeds: Iterable[int], decide: Decide, on_progress: Callable[[int], None] = lambda done: None
) -> tuple[int, str] | None:
    """The first seed that fails, and how."""
    for done, seed in enumerate(seeds, 1):
        if violation := check_schedule(seed, decide):
            return seed, violation
        on_progress(done)
    return None
