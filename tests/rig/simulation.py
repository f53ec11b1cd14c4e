"""Two `Node`s on a simulated clock and network."""

import heapq
import itertools
import random

from cagw.rmt.heartbeat import PartnerWatch, Path, Verdict
from cagw.rmt.machine import Health
from cagw.rmt.node import Checkup, Node, Timing

KEY = b"k" * 32
TICK = 0.01
PARTNER = {"a": "b", "b": "a"}


class Host:
    def __init__(self, name, timing, now, choices):
        watch = PartnerWatch(
            name, PARTNER[name], KEY, timing.silence, lambda: choices.getrandbits(63)
        )
        # The clocks of the two hosts have nothing to do with each other.
        self.offset = choices.uniform(0, 1e6)
        self.node = Node(watch, name == "a", timing, now + self.offset)
        self.health = Health.FIT
        self.frozen = False
        self.inbox = []
        self.lease_until = self.next_beat = 0
        self.told = None


class Simulation:
    def __init__(self, seed=0, nodes="ab"):
        self.choices = random.Random(seed)
        self.timing = Timing()
        self.now = 0.0
        self.hosts = {}
        self.cut = set()  # (sender, path)
        self.loss = self.delay = 0.0
        self.history = {"a": [], "b": []}
        self._in_flight = []
        self._order = itertools.count()
        for name in nodes:
            self.boot(name)

    def boot(self, name):
        self.hosts[name] = Host(name, self.timing, self.now, self.choices)

    def silence(self, *senders):
        self.cut |= {(sender, path) for sender in senders for path in Path}

    def command_failover(self, name):
        return self.hosts[name].node.command_failover(self.now + self.hosts[name].offset)

    def states(self):
        return {name: host.node.state for name, host in self.hosts.items()}

    def serving(self):
        return {name for name, host in self.hosts.items() if self.now < host.lease_until}

    def run(self, seconds):
        """Returns how long both nodes held a lease."""
        overlap = 0
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            while self._in_flight and self._in_flight[0][0] <= self.now:
                _, _, name, path, datagram = heapq.heappop(self._in_flight)
                if name in self.hosts:
                    self.hosts[name].inbox.append((path, datagram))
            for name, host in self.hosts.items():
                if not host.frozen:
                    self._step(name, host)
            overlap += TICK * (len(self.serving()) == 2)
        return overlap

    def _step(self, name, host):
        node, now = host.node, self.now + host.offset
        node.wake(now)
        # Judging before reading is the worse order, so it is the one tried.
        checkup = Checkup(host.health, running=name in self.serving())
        self.history[name] += [each.new for each in node.step(checkup, now)]
        verdicts = [node.watch.receive(path, datagram, now) for path, datagram in host.inbox]
        host.inbox.clear()
        news = node.standing(now), node.may_serve()
        if self.now >= host.next_beat or news != host.told or Verdict.STRANGER in verdicts:
            host.told, host.next_beat = news, self.now + self.timing.heartbeat - TICK / 2
            host.lease_until = self.now + self.timing.lease if news[1] else 0
            for path, datagram in node.watch.heartbeats(news[0], now).items():
                if (name, path) not in self.cut and self.choices.random() >= self.loss:
                    arrival = self.now + self.choices.uniform(0, self.delay)
                    packet = arrival, next(self._order), PARTNER[name], path, datagram
                    heapq.heappush(self._in_flight, packet)
