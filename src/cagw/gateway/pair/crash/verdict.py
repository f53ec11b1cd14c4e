"""Whether a lost node's circuit may be resumed, and where. A pure function. In doubt, it is reset.

Theory of operation:

- The old node journals its output before it sends it, and no write goes to an IOC before this node
  has its place in the input. The mirror has the input that follows.
- An old node that goes on without the journal first makes sure that the client has output which
  the journal does not know. Failing that, it waits for the journal's deadline. So until that
  deadline, the client shows whether the journal still holds.
- What the client has sent beyond the journal was therefore never executed, and is executed here.

The one rule is that this node must have every byte that either end may still need. The same
function decides for a write circuit, whose "client" is the IOC.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

from cagw.rmt.ipc.tcp_state import Answer, distance


class Reason(StrEnum):
    UNPROTECTED = "it was not protected"
    SILENT = "the client did not answer"
    GONE = "the client had left"
    WRITE = "a write may not have reached its IOC"
    INPUT = "requests were lost with the node"
    OUTPUT = "the client had part of a message, or more than the journal"
    RIVAL = "the old node may still send, and the client has no TCP timestamps"
    CONFUSED = "the client used an id twice"
    FAILED = "its socket could not be rebuilt"
    STUCK = "it carried nothing after it had come"


@dataclass(frozen=True, slots=True)
class Ledger:
    """What the journal knows of a circuit. A position counts bytes from the start of a stream.

    `send_from` and `receive_from` are the TCP sequence numbers of position 0.
    """

    send_from: int
    receive_from: int
    # Where whole messages end in the output.
    boundaries: Collection[int]
    consumed: int
    # The positions between which it has the bytes of the output.
    known: range = range(0)
    # The old node has sent nothing beyond those.
    is_whole: bool = False
    # None for a journal of format version 1, whose node goes on for a client that is behind.
    deadline: float | None = None
    is_untold: bool = False
    is_confused: bool = False
    has_timestamps: bool = True
    has_sack: bool = True


@dataclass(frozen=True, slots=True)
class Resume:
    # The client has the output up to `position`. It gets the journal's bytes up to `end`, which is
    # where a message ends, and may have some of the first `in_flight` of those already.
    position: int
    end: int
    in_flight: int = 0
    # The client has sent more than this node has. Unless that comes again, reset after all.
    awaits_input: bool = False


def decide(ledger: Ledger | None, answer: Answer | None, now: float) -> Resume | Reason:
    """`answer.window` is in bytes here."""
    if answer and answer.is_gone:
        return Reason.GONE
    if ledger is None:
        return Reason.UNPROTECTED
    if answer is None:
        return Reason.SILENT
    if ledger.deadline is not None and now > ledger.deadline:
        return Reason.UNPROTECTED
    if ledger.is_confused:
        return Reason.CONFUSED
    if ledger.is_untold:
        return Reason.WRITE
    latest = max(ledger.boundaries)
    position = latest + distance(ledger.send_from + latest, answer.expects)
    known = ledger.known if position in ledger.known else range(position, position + 1)
    end = max((it for it in ledger.boundaries if it in known), default=None)
    if end is None or end < position + answer.beyond:
        return Reason.OUTPUT
    # Without SACK the client cannot say what it holds beyond a hole, and without timestamps it
    # still takes what is on its way from the old node.
    is_sure = ledger.has_sack and ledger.has_timestamps
    may_hold_more = answer.beyond or not (is_sure or position == latest)
    if may_hold_more and not (ledger.is_whole and position in ledger.known):
        return Reason.OUTPUT
    unconsumed = distance(ledger.receive_from + ledger.consumed, answer.sent_to)
    may_be_executed = ledger.deadline is None and unconsumed and position != latest
    if answer.has_lost_input or unconsumed < 0 or may_be_executed:
        return Reason.INPUT
    if ledger.has_timestamps and answer.clock is None:
        return Reason.INPUT
    if not ledger.has_timestamps and answer.has_rival:
        return Reason.RIVAL
    in_flight = answer.beyond if is_sure else min(max(answer.window, answer.beyond), end - position)
    return Resume(position, end, in_flight, awaits_input=unconsumed > len(answer.input))
