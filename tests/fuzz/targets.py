"""Each target takes any bytes, and raises only if the code under test is wrong."""

import contextlib
import hmac
import itertools
import json
import math
import re
import socket
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.net.listeners import Listener
from cagw.gateway.pair.circuits.circuit_state import ChannelState, CircuitState, state_of
from cagw.gateway.pair.crash import records as frames
from cagw.gateway.pair.crash.journal import Journal
from cagw.gateway.pair.crash.protection import Protector
from cagw.gateway.pair.crash.records import Circuit, Op, Snapshot
from cagw.gateway.pair.crash.verdict import Resume, decide
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.gateway.relay.searches import scan, sift
from cagw.policy import lint
from cagw.policy.access_file import parse_access_file
from cagw.policy.calc import VARIABLES, parse_calc
from cagw.policy.engine import Identity, Policy
from cagw.policy.explanation import explanation
from cagw.policy.pvlist import parse_pvlist
from cagw.policy.source import PolicyError, decode
from cagw.rmt.core import heartbeat as beats
from cagw.rmt.core.exchange import Checkup, Timing
from cagw.rmt.core.machine import Health, State
from cagw.rmt.core.node import Node
from cagw.rmt.core.partner_watch import PartnerWatch
from cagw.rmt.daemon.overview import alarms_of, status_of
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.tcp_state import Answer
from fuzz.crowd import Square, mingle
from fuzz.inputs import Choices, noise
from fuzz.moving import travel
from fuzz.traffic import converse, distorted
from fuzz.world import HOST, NAMES, PEER, TCP, World
from rig import client as ca

CONFIG = Path(__file__).parents[2] / "config"
KEY = bytes(32)
OPENING = frames.record(Op.OPEN, 1, Circuit(HOST, PEER).packed())
JSON_VALUES = [
    *(0, 1, 2, 3, -1, 40, 2**16, 2**32, 2**64, 10**400, 0.5, 1e308, math.nan, math.inf, -math.inf),
    *(None, True, "", "a", "\n\0", "\ud800", "x" * 2000, "NaN", *State),
    *([], ["a"], ["b"], ["a", "b"], ["c"], {}, {"a": 1}, {"b": 10**400}, {"a": math.nan}),
]
WHO = Identity(b"operator", b"console1", HOST)

# For each name, the function and its seeds.
TARGETS = {}


def target(seeds):
    return lambda function: TARGETS.setdefault(function.__name__, (function, seeds))[0]


def snapshot_of(state):
    return Snapshot(tcp=TCP, state=state, consumed=0, produced=0).model_dump_json().encode()


def mistyped(choices, document):
    """The JSON with other values in a few places."""
    root = json.loads(document)
    for _ in range(choices.below(4)):
        inner = root
        while inner and isinstance(inner, dict | list):
            parent = inner
            key = choices.pick([*inner] if isinstance(inner, dict) else range(len(inner)))
            inner = parent[key] if not choices.rarely(8) else None
        parent[key] = json.loads(json.dumps(choices.pick(JSON_VALUES)))
    text = json.dumps(root).encode()
    return choices.damage(text) if choices.rarely(16) else text


@target(noise(300))
def client(data):
    """The IOCs are sound. The partner's copy of each circuit must stay true as well."""
    choices, copy = Choices(data), Journal()

    def protect(world):
        """A real `Protector` writes to a partner that answers every frame at once."""

        def send(frame):
            copy.apply(frame, 0)
            pump.soon(partial(protector.on_answer, next(numbers), [HOST, "@0"]))

        pump, numbers = world.worker._pump, itertools.count(1)
        service = SimpleNamespace(
            protect=True,
            silence=1.0,
            takeover_delay=1.0,
            journal_budget=1e9,
            addresses={"a": HOST},
            ioc_addresses={},
        )
        writers = WriteCircuits(service, world.worker._iocs, lambda address: True)
        lease = Lease(until=math.inf, addresses=("a",), covered=True)
        protector = Protector(service, lease, pump, writers)
        protector.follow_lease()
        protector.on_link(SimpleNamespace(send=send, produced=0))
        pump.before_flush += (protector.commit,)
        hooks = protector.on_client, protector.on_request, protector.on_reply, writers.new_write
        world.clients.observe(Observer(*hooks, protector.may_write, lambda request, circuit: None))
        return protector

    def outline(channels):
        return {
            sid: (it.name, it.cid, it.rights, {*it.subscriptions}, len(it.requests))
            for sid, it in channels.items()
        }

    def act(world):
        protector = protect(world)
        converse(
            choices,
            world,
            lies=False,
            watch=lambda it: protector.protect(it.circuit, {it.circuit: TCP}),
        )
        world.make_pass()
        for circuit, number in protector.numbers.items():
            replica = copy._replicas[number]
            if not (circuit.stalled or replica.is_confused):
                assert outline(replica.channels) == outline(state_of(circuit).channels)
            if not circuit._send_error:
                assert circuit.produced() in replica.transcript.known()

    World(choices).run(act)


@target(noise(300))
def ioc(data):
    choices = Choices(data)
    World(choices).run(lambda world: converse(choices, world, lies=True))


# The circuit moves again before its echo has an answer.
_LATE_ECHO = bytes.fromhex(
    "6ea687766eacfb9cf05e915ffceb624487766eac91fceb624477232fa755ff"
    "d65e833800ad0000509cba01b1fdda9732c601e30502a648440050b4b3fb"
)


@target([_LATE_ECHO, *noise(300)])
def moves(data):
    choices = Choices(data)
    World(choices, nodes=2).run(lambda world: travel(choices, world))


@target(noise(1000))
def crowd(data):
    choices = Choices(data)
    Square(choices).run(lambda world: mingle(choices, world))


def _check_search_parsers(datagram):
    def outcome(parse):
        with contextlib.suppress(wire.ProtocolError):
            return parse(datagram)

    parsed = outcome(lambda data: (scan(data), sift(data, HOST, None, {})))
    messages = outcome(lambda data: list(wire.split_datagram(data)))
    assert (parsed is None) == (messages is None)
    assert not parsed or parsed[1] == [
        (header.p2, wire.text_of(payload[: wire.MAX_NAME + 1]))
        for header, payload in messages
        if header.command == ca.SEARCH
    ]


@target(noise(200))
def datagrams(data):
    """Searches, their replies and beacons, each to all three of the sockets that hear them."""
    choices = Choices(data)

    def sendto(datagram, address):
        assert len(datagram) <= wire.MAX_DATAGRAM
        for header, payload in wire.split_datagram(datagram):
            assert len(payload) == 8 * (header.command == ca.SEARCH)

    def message():
        number, name = choices.below(8), choices.pick(NAMES) + b"\0"
        sound = choices.pick(
            [
                (ca.SEARCH, 5, 13, number, number, name),
                (ca.SEARCH, choices.below(4), 0, 2**32 - 1, number, b"\0\x0d"),
                (ca.VERSION, 1, 13, number, 0, b""),
                (ca.BEACON, 13, choices.below(3), number, 0, b""),
                (ca.REPEATER_REGISTER, 0, 0, 0, 0, b""),
            ]
        )
        data = distorted(choices, sound) if choices.rarely(3) else ca.pack(*sound)
        # `pack` would give this count an extended header.
        return data[:6] + b"\xff\xff" + data[8:] if choices.rarely(16) else data

    def act(world):
        world.is_truthful, worker = False, world.worker
        worker._repeater._sock = recorder = mock.Mock(sendto=sendto)
        listener = Listener(Address(HOST, 5064), None, None, [recorder])
        # The repeater takes only subscribers that exist.
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((HOST, 0))
            while choices:
                datagram = b"".join(message() for _ in range(choices.below(5)))
                _check_search_parsers(datagram)
                world.clients._services.answers._on_datagram(listener, datagram, sock.getsockname())
                worker._searcher._on_datagram(datagram, sock.getsockname())
                worker._repeater._on_datagram(datagram, sock.getsockname())
                world.wait(choices.pick([0, 0, 0.3, 6]))

    World(choices).run(act)


@target(noise(120))
def heartbeat(data):
    """One node's heartbeats are altered and signed. The other's must stay readable."""
    choices, nonces, now = Choices(data), itertools.count(1), 0.0
    has_addresses = choices.rarely(2)
    nodes = [
        Node(
            PartnerWatch(own, other, 0.3, nonces.__next__),
            own == "a",
            Timing(startup=0),
            now,
            has_addresses=has_addresses,
        )
        for own, other in ("ab", "ba")
    ]
    while choices:
        now += choices.pick([0.05, 0.05, 0.05, 0.1, 0.4])
        for node, partner in (nodes, nodes[::-1]):
            node.wake(now)
            health = choices.pick([Health.FIT] * 8 + [*Health])
            step = node.step(Checkup(health, node.state is State.MASTER, moves={}), now)
            status_of(node, {}, alarms_of(node, {}, now), now).model_dump_json()
            for beat in step.heartbeats:
                datagram = beats.seal(beat, KEY)
                assert len(datagram) <= beats.MAX_DATAGRAM
                assert beats.unseal(datagram, KEY) == beat
                if node is nodes[1] and choices.rarely(2):
                    body = beats.MAGIC + mistyped(choices, datagram[len(beats.MAGIC) : -32])
                    datagram = body + hmac.digest(KEY, body, "sha256")
                if heard := beats.unseal(datagram[: beats.MAX_DATAGRAM], KEY):
                    partner.receive(beat.path, heard, now)


@target(noise(200))
def journal(data):
    choices, copy = Choices(data), Journal()
    request = wire.Header(ca.READ_NOTIFY, 0, ca.DOUBLE, 1, 1, 1)
    channel = ChannelState(b"x", 1, 3, ca.DOUBLE, 1, {2: (6, 1, 5)}, [request])
    state = CircuitState(PEER, 13, 0, b"", b"", True, False, 2, {1: channel}, [], [], b"", b"")
    sound = snapshot_of(replace(state, opening=[(2, b"y")]))
    commands = [1, 2, 3, 4, 8, 10, 11, 12, 15, 15, 18, 18, 18, 19, 20, 22, 22, 23, 26, 27]

    def record():
        op = choices.pick([Op.REQUEST, Op.REPLY] * 12 + [Op.MARK] * 3 + [Op.SNAPSHOT, *Op, 99])
        if op == Op.OPEN:
            return OPENING
        if op == Op.MARK:
            return frames.mark(1, choices.below(3), choices.below(4) * 16)
        if op == Op.SNAPSHOT:
            return frames.record(op, 1, mistyped(choices, sound))
        ids = [choices.below(3), choices.below(3)]
        payload = choices.pick([b"", ca.mask_payload(5), wire.pack_header(*request)])
        fields = choices.pick(commands), 6, 1, *ids, payload
        message = distorted(choices, fields) if choices.rarely(8) else ca.pack(*fields)
        return frames.record(op, 1, message)

    copy.apply(frames.frame([], [OPENING, frames.record(Op.SNAPSHOT, 1, sound)]), 0)
    answer = Answer(choices.below(4) * 16, choices.below(3), 1, clock=1)
    for now in itertools.takewhile(lambda _: choices, itertools.count()):
        ends = [1, choices.below(4) * 16]
        frame = frames.frame(ends, [record() for _ in range(choices.below(8))])
        try:
            copy.apply(choices.damage(frame) if choices.rarely(32) else frame, now)
        except ValueError:
            assert not copy.replicas()
        copy.prune(now)
    for _, known in copy.take_open(HOST):
        verdict = decide(known and known[1], answer, 0)
        if known:
            state = known[0].state_at(verdict.end if isinstance(verdict, Resume) else 0)
            assert not any(each.requests for each in state.channels.values())


def _read_policy(parse, data):
    try:
        return parse(decode(data, "file"), "file")
    except PolicyError as error:
        assert all(re.match(r"file:\d+: ", str(each)) for each in error.findings)
        return None


@target(
    [
        (CONFIG / "gateway.pvlist").read_bytes(),
        rb"!\<a[^]b-d[.-.][=e=]]*\w+\>\|^\(x\|\(y\)?\)$ ALIAS \2\\\0 G 0",
        b"a DENY FROM h,1.2.3.4\n.* PV",
        rb"^ps(?!1|[\]2[:alpha:]])(?=\d)(?i:a{2,5}|(?P<n>\pL))*?\Q.\E\x41 ALIAS \1" + b"\n.* DENY",
        "EVALUATION ORDER DENY, ALLOW\r\nps1 ALOW\r\n".encode("utf-16"),
    ]
)
def pvlist(data):
    names = [b"", b"ps1", b"PS:1", b"a" * 200, *data.split()[:8]]
    for pcre in (False, True):
        if parsed := _read_policy(lambda *given, pcre=pcre: parse_pvlist(*given, pcre), data):
            policy = Policy(parsed, None)
            lint.findings(policy)
            for name in names:
                list(explanation(policy, name, WHO, False))
                # The sets of patterns must agree with each pattern on its own.
                hits = parsed._matcher.matching(name)
                for index, rule in enumerate(parsed.by_precedence):
                    if (it := rule.pattern).compiled and not it.conditions:
                        assert (index in hits) == (bool(it.compiled.fullmatch(name)) != it.negated)


@target(
    [
        (CONFIG / "gateway.access").read_bytes(),
        b'HAG(h){"10.0.0.0/8",a.b} AUTHORITY(a,"b"){AUTHORITY(c)} ASG(DEFAULT){INPA(a)INPU("b\\"")'
        b'RULE(0,RPC){METHOD("x")} RULE(+1,WRITE,NOTRAPWRITE){HAG(h,h) CALC("A%U>>>1?VAL:-A")}}',
    ]
)
def access(data):
    if parsed := _read_policy(parse_access_file, data):
        list(parsed.lines())
        for by_address in (False, True):
            policy = Policy(None, parsed, by_address)
            lint.findings(policy)
            for value in (1.0, math.nan, -math.inf, 1e300, None):
                for name in sorted(policy.input_names):
                    policy.set_input(name, value)
                for group in parsed.groups:
                    rule = policy.granting_rule(group, 1, WHO)
                    assert not (value is None and rule and rule.calc), "it outlives its inputs"


@target(
    [
        b"A:=B**2;max(a,-b,0x1F)>=.5e1?NINT(c)%d:~e<<f>>>g",
        b"atan2(A,PI)/fmod(B,Inf) XOR !isnan(NaN,VAL)&&finite(C)#ln(D)|not sqr(E)^ceil(F)",
        b"A||A&&A<A+A*A^MIN(" * 78 + b"A" + b")" * 78,
    ]
)
def calc(data):
    try:
        parsed = parse_calc(data.decode("latin-1"))
    except ValueError:
        return
    edges = [0.0, -1.0, math.nan, math.inf, -math.inf, 2.0**31, -(2.0**31), 2.0**63, 1e308, 5e-324]
    for start in range(len(edges)):
        variables = (edges * 4)[start:][: len(VARIABLES)]
        assert isinstance(parsed.evaluate(variables), float)


@target(noise(200))
def framing(data):
    """Headers with any sizes and counts, cut anywhere, from both sides of a working gateway."""
    choices = Choices(data)

    def message(commands, ids):
        fields = (
            choices.pick(commands),
            choices.below(41),
            choices.pick([0, 1, 1, 1, 2, 5, 2048, 0xFFFE, 0xFFFF]),
        )
        payload = choices.take(choices.pick([0, 0, 8, 8, 40, 48]))
        size = choices.pick([4, 8, 0xFFFF, 16384, 16392]) if choices.rarely(8) else None
        return ca.pack(*fields, choices.pick(ids), choices.pick(ids), payload, size)

    def act(world):
        world.is_truthful, client = False, None
        while choices:
            if not (client and client.is_open):
                (client := world.add_client()).create(b"x")
                world.wait(20)
                for command, payload in ((ca.EVENT_ADD, ca.mask_payload(5)), (ca.READ_NOTIFY, b"")):
                    client.unsent += ca.pack(command, ca.DOUBLE, 1, 1, 4, payload)
                world.settle()
            iocs = [each for each in world.iocs if each.is_open]
            if iocs and choices.rarely(2):
                peer, commands, ids = choices.pick(iocs), [ca.EVENT_ADD, ca.READ_NOTIFY], range(9)
            else:
                peer, commands, ids = client, [ca.READ_NOTIFY, ca.WRITE], [1]
            peer.unsent += b"".join(message(commands, ids) for _ in range(1 + choices.below(3)))
            peer.write(1 + choices.below(80))
            world.make_pass()
            client.read()
        world.settle()

    World(choices).run(act)
