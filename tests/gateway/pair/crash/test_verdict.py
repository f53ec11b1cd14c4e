"""The decision to resume, against a model of the byte streams, with a crash after every step."""

import itertools
import pickle
import random
from collections import Counter, deque

import pytest

from cagw.ca.addresses import Address
from cagw.gateway.pair.circuits.circuit_state import ChannelState, CircuitState
from cagw.gateway.pair.crash import records as journal
from cagw.gateway.pair.crash.journal import Journal
from cagw.gateway.pair.crash.records import NUMBER, TIME, Circuit, Op, Snapshot
from cagw.gateway.pair.crash.verdict import Ledger, Reason, Resume, decide
from cagw.rmt.ipc.tcp_state import Answer, TcpState, Window
from rig import client as ca

ADDRESS, CLIENT, SID, CID, DISCONN = "192.0.2.21", Address("192.0.2.50", 1), 1, 9, 192
WRITES = (ca.WRITE, ca.WRITE_NOTIFY)
# Both streams wrap within a schedule.
SEND_FROM, RECEIVE_FROM = 2**32 - 100, 2**32 - 60


def whole_messages(data):
    buffer = bytearray(data)
    messages = list(iter(lambda: ca.unpack(buffer), None))
    return messages, len(data) - len(buffer)


def reply_to(request):
    value = ca.doubles(0) * (request.command == ca.READ_NOTIFY)
    return ca.pack(request.command, ca.DOUBLE, 1, ca.NORMAL, request.p2, value)


class Model:
    """A client, its node, the node's partner and an IOC. Whatever is on a wire may be lost."""

    def __init__(self, seed, bug, is_current):
        self.is_current = is_current
        self.choices, self.bug, self.ids = random.Random(seed), bug, itertools.count(100)
        self.has_timestamps, self.is_linux = seed % 4 > 0, seed % 4 > 1
        self.requests = self.output = b""
        self.acknowledged = self.arrived = self.consumed = 0
        self.delivered = self.known_delivered = self.end = 0
        # Where the bytes end that the client holds beyond a hole.
        self.held_to = 0
        # Where each write to the socket ends, and how much of the input it acknowledges.
        self.segments = deque()
        self.frames, self.answers = deque(), deque()
        self.frames_sent = self.frames_answered = self.frames_applied = 0
        self.gated, self.to_ioc, self.from_ioc, self.executed = deque(), deque(), deque(), []
        self.unsettled = 0
        self.is_linked = self.is_journalled = True
        self.partner = Journal()
        channel = ChannelState(b"x", CID, 3, ca.DOUBLE, 1, {}, [])
        state = CircuitState(
            CLIENT, 13, 0, b"", b"", True, False, SID, {SID: channel}, [], [], b"", b""
        )
        clock = 0 if self.has_timestamps else None
        tcp = TcpState(CLIENT, 1448, 7, 7, True, clock, Window(*[0] * 5), SEND_FROM, RECEIVE_FROM)
        snapshot = Snapshot(tcp=tcp, state=state, consumed=0, produced=0).model_dump_json().encode()
        opening = journal.record(Op.OPEN, 1, Circuit(ADDRESS, CLIENT).packed())
        records = [opening, journal.record(Op.SNAPSHOT, 1, snapshot)]
        records += [journal.record(Op.DEADLINE, 0, TIME.pack(1))] * is_current
        self.partner.apply(journal.frame([], records), 0)

    def step(self):
        steps = [
            self.ask,
            self.take_input,
            self.acknowledge,
            self.work,
            self.work,
            self.take_output,
        ]
        steps += [self.take_output, self.take_frame, self.take_frame, self.execute, self.fail]
        steps += [self.take_frame, self.take_frame, self.work] * self.is_linked
        self.choices.choice(steps)()

    def ask(self):
        command = self.choices.choice([*WRITES, ca.READ_NOTIFY, ca.READ_NOTIFY])
        value = ca.doubles(1) * (command in WRITES)
        self.requests += ca.pack(command, ca.DOUBLE, 1, SID, next(self.ids), value)

    def part(self, start, end):
        return end if self.choices.random() < 0.8 else self.choices.randint(start, end)

    def take_input(self):
        self.arrived = self.part(self.arrived, len(self.requests))

    def acknowledge(self):
        self.acknowledged, self.known_delivered = self.arrived, self.delivered

    def take_output(self):
        if self.segments:
            end, acknowledged = self.segments[0]
            if self.choices.random() < 0.1 and len(self.segments) > 1:
                self.held_to = self.segments[1][0]
                return
            self.acknowledged = max(self.acknowledged, acknowledged)
            self.delivered = self.part(self.delivered, end)
            if self.delivered == end:
                self.segments.popleft()

    def take_frame(self):
        if self.answers:
            self.frames_answered = self.answers.popleft()
        elif self.frames:
            self.partner.apply(self.frames.popleft(), 0)
            self.frames_applied += 1
            self.answers.append(self.frames_applied)

    def fail(self):
        if not self.is_linked:
            self.is_journalled = False
        elif self.choices.random() < 0.2:
            self.is_linked = False
            self.frames.clear()
            self.answers.clear()

    def execute(self):
        if self.to_ioc:
            request = self.to_ioc.popleft()
            self.executed += [request.p2] * (request.command in WRITES)
            self.from_ioc.append(request)

    def work(self):
        """One pass of the node."""
        records, start = [], len(self.output)
        messages, size = whole_messages(self.requests[self.consumed : self.arrived])
        self.consumed += size
        for each in messages:
            records.append(journal.record(Op.REQUEST, 1, ca.pack(*each[:5])))
            self.gated.append((self.frames_sent + 1, each))
            self.unsettled += each.command == ca.WRITE
        while self.gated and self.may_forward(*self.gated[0]):
            self.to_ioc.append(self.gated.popleft()[1])
        while self.from_ioc:
            if (done := self.from_ioc.popleft()).command != ca.WRITE:
                self.output += reply_to(done)
                records.append(journal.record(Op.REPLY, 1, reply_to(done)))
                continue
            self.unsettled -= 1
            if not self.unsettled or self.bug == "settles early":
                records.append(journal.record(Op.SETTLED, 1))
        if self.choices.random() < 0.3 or (self.gated and not self.is_journalled):
            self.output += ca.pack(
                ca.EVENT_ADD, ca.DOUBLE, 1, ca.NORMAL, 1, ca.doubles(next(self.ids))
            )
        if len(self.output) > start:
            self.segments.append((len(self.output), self.arrived))
        if self.is_journalled and (records or len(self.output) > start):
            self.end, self.frames_sent = len(self.output), self.frames_sent + 1
            if self.is_current and self.choices.random() < 0.9:  # or it is past the budget
                place = start + (self.bug == "copies to the wrong place") * 24
                records.append(
                    journal.record(Op.OUTPUT, 1, NUMBER.pack(place) + self.output[start:])
                )
            records.append(journal.mark(1, self.consumed, self.end))
            self.frames += [journal.frame([1, self.end], records)] * self.is_linked

    def may_forward(self, frame, request):
        if request.command not in WRITES:
            return True
        if self.is_journalled:
            return self.frames_answered >= frame or self.bug == "does not wait for the partner"
        return self.known_delivered > self.end or self.bug == "does not wait for the client"

    def crash(self):
        """The verdict, after checking all that follows from it."""
        ((_, (replica, ledger)),) = pickle.loads(pickle.dumps(self.partner)).take_open(ADDRESS)
        mirrored = self.part(0, self.arrived) if self.is_current else 0
        is_lost = self.acknowledged > max(ledger.consumed, mirrored)
        answer = Answer(
            (SEND_FROM + self.delivered) % 2**32,
            (RECEIVE_FROM + len(self.requests)) % 2**32,
            window=100,
            beyond=max(self.held_to - self.delivered, 0),
            input=self.requests[ledger.consumed : mirrored],
            clock=1 if self.has_timestamps and not (is_lost and self.is_linux) else None,
        )
        verdict = decide(ledger, answer, 0)
        if not isinstance(verdict, Resume):
            return verdict
        if is_lost:  # it never comes again, and the wait for it runs out
            assert verdict.awaits_input
            return Reason.INPUT
        assert verdict.position == self.delivered
        assert verdict.position + verdict.in_flight >= self.held_to
        state = replica.state_at(verdict.end)
        again = state.unparsed_input + self.requests[ledger.consumed :]
        asked, size = whole_messages(again)
        assert size == len(again)
        stream = self.output[: self.delivered]
        stream += replica.transcript.between(verdict.position, verdict.end)
        assert stream == self.output[: verdict.end]
        stream += state.unsent_output
        stream += b"".join(reply_to(each) for each in asked if each.command != ca.WRITE)
        replies, size = whole_messages(stream)
        assert size == len(stream)
        answered = [each for each in replies if each.command not in (ca.EVENT_ADD, ca.ERROR)]
        requests = whole_messages(self.requests)[0]
        wanted = [each.p2 for each in requests if each.command != ca.WRITE]
        assert sorted(each.p2 for each in answered) == wanted
        failed = {each.p2 for each in answered if each.p1 == DISCONN}
        # One error stands for all the plain writes of its channel up to the one that it quotes.
        for error in [each for each in replies if each.command == ca.ERROR]:
            last = int.from_bytes(error.payload[12:16])
            failed |= {each.p2 for each in requests if each.command == ca.WRITE and each.p2 <= last}
        writes = {each.p2 for each in requests if each.command in WRITES}
        later = [each.p2 for each in asked if each.command in WRITES]
        on_the_wire = [each.p2 for each in self.to_ioc if each.command in WRITES]
        for executed in (self.executed + later, self.executed + on_the_wire + later):
            assert executed == sorted(set(executed))
            assert writes - failed <= set(executed)
        return Resume


def explore(bug=None, is_current=True):
    verdicts = Counter()
    for seed in range(3000 if bug else 200):
        model = Model(seed, bug, is_current)
        for _ in range(70):
            model.step()
            verdicts[model.crash()] += 1
    return verdicts


@pytest.mark.parametrize("is_current", [True, False])
def test_no_crash_corrupts_a_stream_or_repeats_a_write_or_loses_one_in_silence(is_current):
    verdicts = explore(is_current=is_current)
    assert verdicts.keys() == {Resume, Reason.INPUT, Reason.OUTPUT}
    assert verdicts[Resume] > verdicts.total() / (2 if is_current else 4)


@pytest.mark.parametrize(
    "bug",
    [
        "does not wait for the partner",
        "does not wait for the client",
        "settles early",
        "copies to the wrong place",
    ],
)
def test_the_model_catches_a_node_that_breaks_a_rule(bug):
    with pytest.raises(AssertionError):
        explore(bug)


COPIED = {"known": range(33), "is_whole": True, "deadline": 1}
PLAIN = {"has_timestamps": False, "has_sack": False}


@pytest.mark.parametrize(
    ("ledger", "answer", "verdict"),
    [
        ({}, Answer(16, 0, 1, clock=1, has_rival=True), Resume(16, 16)),
        ({}, Answer(20, 0, 1, clock=1), Reason.OUTPUT),
        ({}, None, Reason.SILENT),
        ({}, Answer(32, 24, 1, clock=1), Resume(32, 32, awaits_input=True)),
        ({}, Answer(32, 24, 1, clock=1, has_lost_input=True), Reason.INPUT),
        ({}, Answer(16, 24, 1, clock=1), Reason.INPUT),
        (PLAIN, Answer(32, 0, 1), Resume(32, 32)),
        (PLAIN, Answer(32, 0, 1, has_rival=True), Reason.RIVAL),
        (PLAIN, Answer(16, 0, 1), Reason.OUTPUT),
        (PLAIN | COPIED, Answer(5, 0, 20), Resume(5, 32, in_flight=20)),
        (COPIED, Answer(5, 24, 1, clock=1, input=bytes(24)), Resume(5, 32)),
        (COPIED, Answer(5, 0, 1, beyond=9, clock=1), Resume(5, 32, in_flight=9)),
        (COPIED, Answer(5, 0, 1, beyond=28, clock=1), Reason.OUTPUT),
        (COPIED | {"known": range(20)}, Answer(5, 0, 1, clock=1), Resume(5, 16)),
        (COPIED | {"deadline": -1}, Answer(32, 0, 1, clock=1), Reason.UNPROTECTED),
    ],
)
def test_a_circuit_goes_on_only_if_this_node_has_every_byte_that_is_needed(ledger, answer, verdict):
    assert decide(Ledger(0, 0, {16, 32}, 0, **ledger), answer, 0) == verdict
