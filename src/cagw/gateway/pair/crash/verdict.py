"""Whether a lost node's circuit may be resumed, and where. A pure function. In doubt, it is reset.

Theory of operation:

- The old node journals each position in its output before it sends up to it, and no write goes to
  an IOC before this node has its place in the input.
- An old node that goes on without the journal first makes sure that the client has output which
  the journal does not know. So however old the journal is, the client shows whether it still holds.
- What the client has sent beyond the journal was therefore never executed, and may come again.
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
    is_unsettled: bool = False
    is_confused: bool = False
    has_timestamps: bool = True


@dataclass(frozen=True, slots=True)
class Resume:
    position: int
    # The client has sent more than was consumed. Unless that comes again, reset after all.
    awaits_input: bool


def decide(ledger: Ledger | None, answer: Answer | None) -> Resume | Reason:
    if answer and answer.is_gone:
        return Reason.GONE
    if ledger is None:
        return Reason.UNPROTECTED
    if answer is None:
        return Reason.SILENT
    if ledger.is_confused:
        return Reason.CONFUSED
    if ledger.is_unsettled:
        return Reason.WRITE
    latest = max(ledger.boundaries)
    position = latest + distance(ledger.send_from + latest, answer.expects)
    if position not in ledger.boundaries or answer.has_hole:
        return Reason.OUTPUT
    unconsumed = distance(ledger.receive_from + ledger.consumed, answer.sent_to)
    # A client that is behind could not have been sent anything to show that the journal is old.
    if answer.has_lost_input or unconsumed < 0 or (unconsumed and position != latest):
        return Reason.INPUT
    if ledger.has_timestamps:
        if answer.clock is None:
            return Reason.INPUT
    elif answer.has_rival:
        return Reason.RIVAL
    elif position != latest:
        return Reason.OUTPUT
    return Resume(position, awaits_input=unconsumed > 0)
