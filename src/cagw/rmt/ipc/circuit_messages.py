"""What the worker asks of `rmt-driver` about its circuits, and the driver's answers."""

from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import Annotated, Literal

from pydantic import Field

from cagw.rmt.ipc.model import Versioned
from cagw.rmt.ipc.tcp_state import Answer, Question, TcpState

Port = Annotated[int, Field(ge=0, le=65535)]
RepairStep = Literal["check", "capture", "rebuild", "release", "shield", "purge"]


class Orphans(Versioned):
    """From the worker to `rmt-driver`: clients of an address that has moved here.

    With `and_mirrored`, it also means every other client whose segments the mirror has.
    """

    kind: Literal["orphans"] = "orphans"
    address: IPv4Address
    clients: list[tuple[IPv4Address, Port]]
    and_mirrored: bool = False


class Repair(Versioned):
    """From the worker to `rmt-driver`, with sockets attached. The answer is `Repaired`.

    check     Can this host do it?
    capture   Wait until the address has gone, then silence the sockets and read their states.
    rebuild   Make silent sockets from these states.
    release   Wait until the address has come, let the sockets speak, and repeat `in_flight`.
    shield    Make this listener deaf, so that the kernel resets no circuit that it does not know.
    purge     Drop the packets that wait in the kernel for an answer to ARP.
    """

    kind: Literal["repair"] = "repair"
    step: RepairStep
    address: IPv4Address
    states: Sequence[TcpState] = ()
    # A shield with ports is deaf only to the clients that have one of them.
    ports: Sequence[Port] = ()


class Repaired(Versioned):
    kind: Literal["repaired"] = "repaired"
    # Why it failed, for each socket or state in turn. Empty where it worked.
    errors: Sequence[str] = ()
    # Of those that were captured.
    states: Sequence[TcpState] = ()


class Keep(Versioned):
    """From the worker, with sockets attached, on a connection that lasts as long as it does.

    The driver holds duplicates, so that they stay open if the worker dies. It answers with their
    states, as `Repaired`.
    """

    kind: Literal["keep"] = "keep"
    numbers: Sequence[int]
    # The worker leaves them alone until then, on the monotonic clock.
    until: float


class Forget(Versioned):
    """From the worker: close the duplicates of these sockets."""

    kind: Literal["forget"] = "forget"
    numbers: Sequence[int]


class Probe(Versioned):
    """From the worker: ask the clients of an address that has come here where they are."""

    kind: Literal["probe"] = "probe"
    address: IPv4Address
    questions: Sequence[Question] = ()
    seconds: float = 0.0
    is_first_round: bool = False
    # Circuits to reset, each with the sequence number that its peer expects.
    resets: Sequence[tuple[Question, int]] = ()


class Probed(Versioned):
    kind: Literal["probed"] = "probed"
    answers: Sequence[Answer | None]


CircuitMessage = Orphans | Repair | Repaired | Keep | Forget | Probe | Probed
