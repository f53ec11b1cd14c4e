"""Two `Node`s on a simulated clock and network."""

import heapq
import itertools
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from cagw.lab.simulation.arbiter import Arbiter
from cagw.rmt.core import machine
from cagw.rmt.core.arbitration import Arbitration, Request
from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.exchange import Checkup, Timing
from cagw.rmt.core.fencing import Fencing
from cagw.rmt.core.heartbeat import AnyPath, Heartbeat, Path, Will
from cagw.rmt.core.kernel_watch import Probe
from cagw.rmt.core.machine import Decision, Health, Own, Partner, State
from cagw.rmt.core.move import Progress, Stage
from cagw.rmt.core.node import Node
from cagw.rmt.core.partner_watch import PartnerWatch
from cagw.rmt.core.safeguards import Safeguards

PARTNER = {"a": "b", "b": "a"}
# A path with no more delay than this counts as working.
USUAL_DELAY = 0.005
_LONGEST_STOP = 0.02
FENCE_SECONDS = 0.1

Decide = Callable[[Own, Partner | None], Decision]
# What can happen to a host: a packet comes, its timer for a step or for a look runs out, or
# something that it has begun gets further.
_Event = Heartbeat | Will | Probe | Literal["step", "look"] | Callable[[], None]


@dataclass(slots=True, eq=False)
class Host:
    """A real `Node`, and stand-ins for its drivers. A frozen host's heartbeats wait in `inbox`."""

    name: str
    node: Node
    # The clocks of the two hosts have nothing to do with each other.
    offset: float
    health: Health = Health.FIT
    frozen: bool = False
    # Its kernel is frozen too, as that of a virtual machine can be.
    halted: bool = False
    inbox: list[Heartbeat | Will | Callable[[], None]] = field(default_factory=list)
    # The answers to its probes, which its kernel keeps until it looks.
    answers: list[Probe] = field(default_factory=list)
    look_at: float = 0.0
    serves_until: float = 0.0
    # When its last order lapses.
    ordered_until: float = 0.0
    is_asking: bool = False
    is_fencing: bool = False
    wake_at: float = 0.0
    addresses: tuple[str, ...] = ()
    tenures: dict[str, float] = field(default_factory=dict)
    # How many clients its worker hears from while it is without the partner, if it can tell.
    reach: int | None = None
    # What its worker has done of each move.
    progress: dict[int, Progress] = field(default_factory=dict)


class Simulation:
    """The two hosts, the paths between them, and a queue of the events to come.

    Time passes only in `run`, so faults are set between its calls. Every random choice comes from
    `choices`, so a run follows from its seed. A host that has crashed is missing from `hosts`. All
    times here are the simulation's, and a node sees them with its host's `offset` added.
    """

    def __init__(
        self,
        seed: int = 0,
        nodes: str = "ab",
        decide: Decide = machine.decide,
        timing: Timing | None = None,
        has_addresses: bool = False,
        paths: Sequence[AnyPath] = tuple(Path),
        is_quick: bool = False,
        arbiter: Arbiter | None = None,
        fencing: Callable[[], Fencing] | None = None,
    ) -> None:
        self.arbiter = arbiter
        self._fencing = fencing
        self.fence_fails = False
        # The nodes that have run the fence command, in order.
        self.fencers: list[str] = []
        # Whatever has been in use on both nodes at one moment: the role, or an address.
        self.shared: set[str] = set()
        self._is_quick = is_quick
        self.paths = paths
        self._has_addresses = has_addresses
        self.choices = random.Random(seed)
        self.timing = timing or Timing()
        self.now = 0.0
        self.hosts: dict[str, Host] = {}
        # Each is a sender and a path.
        self.cut: set[tuple[str, AnyPath]] = set()
        self.loss = dict.fromkeys(paths, 0.0)
        self.delay = dict.fromkeys(paths, USUAL_DELAY)
        # The paths on which a firewall drops probes.
        self.hidden: set[AnyPath] = set()
        # The hosts that are up although their `rmtd` has been killed.
        self.orphans: set[str] = set()
        # When a node presumed its partner lost, and which node.
        self.presumptions: list[tuple[float, str]] = []
        self.moves_fail = self.moves_hang = False
        self.history: dict[str, list[State]] = {name: [] for name in PARTNER}
        # The longest that both have served while they could hear each other.
        self.longest_overlap = 0.0
        self._overlap = 0.0
        self._decide = decide
        self._queue: list[tuple[float, int, str, _Event]] = []
        self._order = itertools.count()
        for name in nodes:
            self.boot(name)

    def boot(self, name: str) -> None:
        bits = self.choices.getrandbits
        watch = PartnerWatch(name, PARTNER[name], self.timing.silence, lambda: bits(63))
        offset = self.choices.uniform(0, 1e6)
        now = self.now + offset
        arbiter = self.arbiter
        safeguards = Safeguards(
            Arbitration(self.timing, arbiter.timeout, arbiter.ttl, now) if arbiter else None,
            self._fencing() if self._fencing else None,
        )
        node = Node(
            watch,
            name == "a",
            self.timing,
            now,
            self._decide,
            self._has_addresses,
            self._is_quick,
            safeguards,
        )
        self.hosts[name] = Host(name, node, offset)
        self.orphans.discard(name)

    def kill_rmtd(self, name: str) -> None:
        """The other daemons let go at once, and send their wills."""
        host = self.hosts.pop(name)
        self.orphans.add(name)
        for will, path in itertools.product(host.node.watch.wills(), self.paths):
            self._post(self._arrival(name, path, self.now), PARTNER[name], will)

    def silence(self, *senders: str) -> None:
        self.cut |= {(sender, path) for sender in senders for path in self.paths}

    def command_failover(self, name: str) -> str | None:
        return self.hosts[name].node.command_failover(self.now + self.hosts[name].offset)

    def states(self) -> dict[str, State]:
        return {name: host.node.state for name, host in self.hosts.items()}

    def serving(self) -> set[str]:
        return {name for name, host in self.hosts.items() if self.now < host.serves_until}

    def holders(self, home: str) -> str:
        """The names of the nodes that hold that node's service address."""
        return "".join(name for name, host in sorted(self.hosts.items()) if home in host.addresses)

    def working_paths(self) -> set[AnyPath]:
        return {
            path
            for path in self.paths
            if not self.loss[path]
            and self.delay[path] <= USUAL_DELAY
            and not any((sender, path) in self.cut for sender in PARTNER)
        }

    def run(self, seconds: float) -> float:
        """Returns for how long both nodes served."""
        end, overlap, in_touch = self.now + seconds, 0.0, self._are_in_touch()
        for running in self.hosts.values():
            if not running.frozen:
                # Judging before reading is the worse order, so it is the one tried.
                self._step(running)
                while running.inbox:
                    self._deliver(running, running.inbox.pop(0))
                if running.node.probes_kernel and running.look_at <= self.now:
                    self._look(running)
        while self._queue and self._queue[0][0] <= end:
            when, _, name, event = heapq.heappop(self._queue)
            overlap += self._advance(when, in_touch)
            if not name and callable(event):
                event()
            elif host := self.hosts.get(name):
                self._happen(host, event)
        return overlap + self._advance(end, in_touch)

    def _happen(self, host: Host, event: _Event) -> None:
        if isinstance(event, Probe):
            host.answers.append(event)
        elif not isinstance(event, str):
            if host.frozen:
                host.inbox.append(event)
            else:
                self._deliver(host, event)
        elif not host.frozen and (event, self.now) == ("step", host.wake_at):
            self._step(host)
        elif not host.frozen and (event, self.now) == ("look", host.look_at):
            self._look(host)

    def _post(self, when: float | None, name: str, event: _Event) -> None:
        """An event without a name happens elsewhere than on a node."""
        if when is not None:
            heapq.heappush(self._queue, (when, next(self._order), name, event))

    def _are_in_touch(self) -> bool:
        return not any(host.frozen for host in self.hosts.values()) and bool(self.working_paths())

    def _advance(self, until: float, in_touch: bool) -> float:
        hosts = self.hosts
        both = min(hosts["a"].serves_until, hosts["b"].serves_until) if len(hosts) == 2 else 0.0
        shared = max(min(both, until) - self.now, 0.0)
        self._overlap += shared * in_touch
        self.longest_overlap = max(self.longest_overlap, self._overlap)
        if both < until or not in_touch:
            self._overlap = 0.0
        self.now = until
        return shared

    def _arrival(self, sender: str, path: AnyPath, sent: float) -> float | None:
        """None if the packet is lost."""
        if path not in self.paths or (sender, path) in self.cut:
            return None
        is_lost = self.choices.random() < self.loss[path]
        return None if is_lost else sent + self.choices.random() * self.delay[path]

    def _deliver(self, host: Host, message: Heartbeat | Will | Callable[[], None]) -> None:
        node, now = host.node, self.now + host.offset
        if callable(message):
            message()
            is_news = True
        elif isinstance(message, Will):
            is_news = node.receive_will(message, now)
        else:
            is_news = node.receive(message.path, message, now)
        if is_news:
            self._step(host)

    def _look(self, host: Host) -> None:
        node, now, partner = host.node, self.now + host.offset, PARTNER[host.name]
        for probe in host.answers:
            if node.kernel.awaits(probe):
                node.kernel.note_answer(probe)
        host.answers.clear()
        is_up = not self.hosts[partner].halted if partner in self.hosts else partner in self.orphans
        for path in node.look_at_kernel(now) if now >= node.kernel.next_look else ():
            probe, there = (
                node.kernel.note_sent(path, now),
                self._arrival(host.name, path, self.now),
            )
            if there is not None and is_up and path not in self.hidden:
                self._post(self._arrival(partner, path, there), host.name, probe)
        if node.doubts_partner(now):
            self._step(host)
        node.kernel.rest()
        host.look_at = node.kernel.next_look - host.offset + 1e-6
        self._post(host.look_at, host.name, "look")

    def _step(self, host: Host) -> None:
        node, now, choices = host.node, self.now + host.offset, self.choices
        node.wake(now)
        is_running = self.now < host.serves_until
        checkup = Checkup(host.health, is_running, addresses=host.addresses, moves=host.progress)
        checkup.circuits = CircuitCounts(heard=host.reach)
        step = node.step(checkup, now)
        if step.order:
            host.addresses, host.tenures = step.order.addresses, step.order.tenures
            host.ordered_until = step.until - host.offset
            host.progress = {
                move.number: Progress(move.stage, "it is told to fail", self.moves_fail)
                for move in step.order.moves
                if move.stage is not Stage.HANDED and not self.moves_hang
            }
        self.history[host.name] += [change.new for change in step.transitions]
        for beat in step.heartbeats:
            self._post(self._arrival(host.name, beat.path, self.now), PARTNER[host.name], beat)
        while node.news:
            node.news.pop()
            self.presumptions.append((self.now, host.name))
        host.wake_at = node.next_step(now) - host.offset + 1e-6
        if step.order and step.order.serve:
            host.serves_until = host.ordered_until
        elif step.order and host.serves_until > self.now:
            host.serves_until = min(host.serves_until, self.now + choices.random() * _LONGEST_STOP)
        if self.now < host.serves_until < host.wake_at:
            host.wake_at = host.serves_until
        self._post(host.wake_at, host.name, "step")
        self._note_shared()
        self._ask_arbiter(host)
        self._fence(host)

    def _note_shared(self) -> None:
        if len(self.hosts) == 2:
            a, b = self.hosts.values()
            if self.now < min(a.serves_until, b.serves_until):
                self.shared.add("the role")
            if self.now < min(a.ordered_until, b.ordered_until):
                self.shared.update(
                    f"the address of {it}" for it in a.addresses if it in b.addresses
                )

    def _ask_arbiter(self, host: Host) -> None:
        arbiter, arbitration = self.arbiter, host.node.safeguards.arbitration
        asked_at = self.now + host.offset
        if not (arbiter and arbitration) or host.is_asking:
            return
        if (request := arbitration.request(asked_at)) is None:
            return

        def arrive() -> None:
            # etcd refuses a late request of an earlier run once this one has changed the key.
            if self.hosts.get(host.name, host) is host:
                outcome = arbiter.serve(host.name, request, self.now)
                wait = arbiter.timeout if outcome is None else self.choices.random() * arbiter.delay
                self._post(self.now + wait, host.name, partial(answer, outcome))

        def answer(outcome: bool | None) -> None:
            host.is_asking = False
            if request is Request.CLAIM:
                arbitration.note_claim(outcome, asked_at)

        host.is_asking = True
        self._post(self.now + self.choices.random() * arbiter.delay, "", arrive)

    def _fence(self, host: Host) -> None:
        fencing = host.node.safeguards.fencing
        if not fencing or host.is_fencing or not fencing.begin():
            return

        def switch_off() -> None:
            if not self.fence_fails:
                self.hosts.pop(PARTNER[host.name], None)
            self._post(self.now, host.name, partial(end, "it is told to fail" * self.fence_fails))

        def end(failure: str) -> None:
            host.is_fencing = False
            fencing.end(failure, self.now + host.offset)

        host.is_fencing = True
        self.fencers.append(host.name)
        self._post(self.now + FENCE_SECONDS, "", switch_off)
