"""An established TCP connection as plain data, from which another host can go on with it."""

from dataclasses import dataclass
from typing import NamedTuple

from cagw.ca.addresses import Address

# Why a socket cannot be captured, when that is no loss.
CLOSING = "the client is closing it"


class Window(NamedTuple):
    """Linux's `tcp_repair_window`."""

    snd_wl1: int
    snd_wnd: int
    max_window: int
    rcv_wnd: int
    rcv_wup: int


@dataclass(frozen=True, slots=True)
class TcpState:
    # The peer, which on a circuit for writes is an IOC.
    client: tuple[str, int]
    mss: int
    send_scale: int
    receive_scale: int
    sack: bool
    # Our timestamp clock, if the connection uses one.
    clock: int | None
    window: Window
    # The sequence numbers of the first byte that is not acknowledged, and of the next to come.
    send_from: int
    receive_from: int
    in_flight: bytes = b""
    # These two are for the application to take back.
    unsent: bytes = b""
    unread: bytes = b""
    # How much the peer has sent that neither node received.
    missed: int = 0
    # Our own port, unless that is the gateway's.
    port: int = 0


@dataclass(frozen=True, slots=True)
class Question:
    """What the journal knows of a circuit, in sequence numbers. The defaults are for nothing."""

    client: tuple[str, int]
    sent_to: int | None = None
    consumed_to: int = 0
    receive_scale: int = 0
    # A timestamp later than any of the old node's, if the circuit uses them.
    clock: int | None = None
    port: int = 0
    # The old node cannot have acted on the input beyond `consumed_to`, so the mirror may supply it.
    takes_input: bool = False


@dataclass(frozen=True, slots=True)
class Answer:
    """What a client's TCP says of itself."""

    expects: int
    sent_to: int
    # Before scaling.
    window: int
    # How far beyond those that it expects next it says that it holds bytes, after a hole.
    beyond: int = 0
    # The timestamp of ours that it has accepted, after which it refuses the old node's segments.
    clock: int | None = None
    # Another host still answers ARP for the address.
    has_rival: bool = False
    is_gone: bool = False
    # The old node acknowledged more than this node has. False if that is not known.
    has_lost_input: bool = False
    # From the mirror: what the client sent from the question's `consumed_to` on.
    input: bytes = b""


class Ends(NamedTuple):
    own: Address
    peer: Address


def ends_of(server: Address, circuit: TcpState | Question) -> Ends:
    """`server` is the circuit's floating address, with the gateway's port."""
    return Ends(Address(server.host, circuit.port or server.port), Address(*circuit.client))


def distance(start: int, end: int) -> int:
    """From one sequence number, or timestamp, to another. They wrap."""
    return (end - start + 2**31) % 2**32 - 2**31


def window_for(question: Question, answer: Answer) -> int:
    """Room for all that the client has sent and may send again."""
    again = max(distance(question.consumed_to + len(answer.input), answer.sent_to), 0)
    return min(again + 0xFFFF, 0xFFFF << question.receive_scale)
