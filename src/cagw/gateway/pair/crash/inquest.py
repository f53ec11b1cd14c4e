"""Asks the peers of a lost node's streams where they stand, and gives the verdict on each."""

import logging
from dataclasses import dataclass, replace
from time import monotonic
from typing import NamedTuple

from cagw.ca.addresses import Address
from cagw.gateway.pair.crash.replica import Replica, WriterReplica
from cagw.gateway.pair.crash.verdict import Ledger, Reason, Resume, decide
from cagw.gateway.pair.links.driver_link import DriverLink
from cagw.rmt.ipc.tcp_state import Answer, Question, TcpState, Window, distance, window_for

log = logging.getLogger(__name__)

# How long each round of probes waits for the peers that have not answered yet. Together they
# outlast a lost ARP request, which Linux repeats after 1 s, and the half second for which a Linux
# peer ignores a second probe.
ROUNDS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.4, 0.6, 0.6, 0.6)
# Answers that were held up, and then come all at once, look in one round like a refusal of the
# timestamp.
_REFUSALS = 2
# In milliseconds: the old node's clock may have run faster than ours, and may still run.
_CLOCK_MARGIN, _CLOCK_RATE = 10_000, 1001


@dataclass(slots=True, eq=False)
class Case:
    """One stream. Without a ledger, its peer is asked only so that it can be reset."""

    question: Question
    known: Replica | WriterReplica | None = None
    ledger: Ledger | None = None
    # Why it is reset if no later round decides otherwise.
    reason: Reason = Reason.UNPROTECTED
    refusals: int = 0


class Finding(NamedTuple):
    """A stream that goes on."""

    case: Case
    verdict: Resume
    tcp: TcpState
    # What follows the journal in the input, and what the socket is not given of the output.
    input: bytes
    output: bytes


def case_of(known: Replica | WriterReplica, ledger: Ledger) -> Case:
    tcp, clock = known.tcp, None
    if tcp.clock is not None:
        elapsed = round((monotonic() - known.taken_at) * _CLOCK_RATE)
        clock = (tcp.clock + elapsed + _CLOCK_MARGIN) % 2**32
    question = Question(
        tcp.client,
        sent_to=(tcp.send_from + max(ledger.boundaries)) % 2**32,
        consumed_to=(tcp.receive_from + ledger.consumed) % 2**32,
        receive_scale=tcp.receive_scale,
        clock=clock,
        port=tcp.port,
        takes_input=ledger.deadline is not None,
    )
    return Case(question, known, ledger, Reason.SILENT)


async def hold_round(
    driver: DriverLink, cases: list[Case], number: int
) -> tuple[list[Finding], list[Case]]:
    """Returns those that go on, and those that have ended or that it has reset."""
    questions = [case.question for case in cases]
    answers = await driver.probe(questions, ROUNDS[number], is_first_round=number == 0)
    findings, ended, resets, now = [], [], [], monotonic()
    for case, answer in zip(cases, answers, strict=True):
        if answer is None:
            continue
        window = answer.window << (case.known.tcp.send_scale if case.known else 0)
        verdict = decide(case.ledger, answer := replace(answer, window=window), now)
        if isinstance(verdict, Resume):
            findings.append(_finding(case, answer, verdict))
            continue
        case.reason = verdict
        if verdict is Reason.INPUT and answer.clock is None and case.question.clock is not None:
            case.refusals += 1
            if case.refusals < _REFUSALS:
                continue
        # A frozen node's address runs out by itself.
        if verdict is not Reason.RIVAL or number == len(ROUNDS) - 1:
            _explain(case, answer)
            ended.append(case)
            resets += [(case.question, answer.expects)] * (verdict is not Reason.GONE)
    if resets:
        await driver.probe([], 0, resets)
    return findings, ended


def _explain(case: Case, answer: Answer) -> None:
    if (ledger := case.ledger) is None or answer.is_gone:
        return
    latest = max(ledger.boundaries)
    log.info(
        "%s: it lacks %d bytes of the journal's output and holds %d beyond a hole; "
        "this node has the last %d, less %d; of its input, %d bytes are missing",
        Address(*case.question.client),
        distance(answer.expects, ledger.send_from + latest),
        answer.beyond,
        latest - ledger.known.start,
        latest + 1 - ledger.known.stop,
        distance(case.question.consumed_to + len(answer.input), answer.sent_to),
    )


def _finding(case: Case, answer: Answer, verdict: Resume) -> Finding:
    assert case.known is not None
    tcp, output = case.known.tcp, case.known.transcript.between(verdict.position, verdict.end)
    received_to = (case.question.consumed_to + len(answer.input)) % 2**32
    theirs, ours = answer.window, window_for(case.question, answer)
    tcp = replace(
        tcp,
        clock=answer.clock,
        window=Window(received_to, theirs, max(theirs, tcp.window.max_window), ours, received_to),
        send_from=answer.expects,
        receive_from=received_to,
        in_flight=output[: verdict.in_flight],
        missed=max(distance(received_to, answer.sent_to), 0),
    )
    return Finding(case, verdict, tcp, answer.input, output[verdict.in_flight :])
