"""Asks the clients of a lost node where they are in their streams, and shuts that node out.

A client answers a segment that it does not expect with its own position. A second segment, at that
position, gives it a timestamp from the future, so that it refuses whatever the old node may still
send. Its answer to a third shows whether it took that, and is final.

Input that the old node's kernel acknowledged will never be sent again, so it matters whether there
is any beyond the journal and the mirror. No segment says so, but Linux shows it in two ways:

- Older releases take no timestamp from a segment that acknowledges less than the old node did.
- Every release lets an ACK with a slightly old timestamp pass if it acknowledges exactly as much,
  and answers it otherwise. It answers only one empty segment in half a second, so this test is
  made in the first round, which sends no other that needs an answer. It is made twice, to tell
  Linux from a TCP that answers every old timestamp.

An IOC at the far end of a circuit for writes is asked in the same way, and counts as a client here.

Any of these packets may be lost, so the worker asks in rounds. The timestamp is the same in each,
and an answer counts in whichever round it comes.
"""

import contextlib
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.driver.packets import Segment
from cagw.driver.tcp.mirror import Mirror
from cagw.rmt.ipc.tcp_state import Answer, Ends, Question, distance, ends_of, window_for

_HEADER_BYTES = 128
_BURST = 25
_LONG_AGO = 2**30
_CLOCK_MARGIN = 10_000
_STAMPINGS = 3
# Linux takes a timestamp that is one tick old as current.
_SLIGHTLY_OLD = 2
_MAX_ARP_PACKETS = 256
_RIVAL_SECONDS = 0.02
# A rival must not be overlooked because one question or one answer was lost.
_ARP_QUESTIONS = 3
_ARP_REPLY = b"\0\2"


@dataclass(slots=True)
class _Inquiry:
    """The exchange with one client. Once `is_final` is set, its further segments are ignored."""

    question: Question
    # None if the circuit has no timestamps.
    stamp: int | None
    answer: Answer | None = None
    stampings: int = 0
    # How many of the ACKs with an old timestamp it has answered, or None if it was sent none.
    objections: int | None = None
    is_final: bool = False
    # From the mirror, which may grow for as long as the client still sends to the old node.
    input: bytes = b""

    @property
    def acknowledged(self) -> int:
        return (self.question.consumed_to + len(self.input)) % 2**32


class Prober:
    """One round of probes, to all the silent clients of one address.

    A client's answer is returned only if it is final. The worker asks the others in the next round.
    """

    def __init__(
        self, server: Address, raw: socket.socket, mirror: Mirror, is_first_round: bool
    ) -> None:
        self._server = server
        self._mirror = mirror
        self._is_first_round = is_first_round
        self._raw = raw
        self._inquiries: dict[Ends, _Inquiry] = {}
        self._open = 0

    def reset(self, question: Question, expected: int) -> None:
        """Its window tells it from the kernel's own resets, which `mirror_rules.py` may drop."""
        self._send(question, expected, 0, 1, flags=packets.RST)

    async def ask(self, questions: Sequence[Question], seconds: float) -> list[Answer | None]:
        self._inquiries = {
            ends_of(self._server, it): _Inquiry(it, _after(it.clock)) for it in questions
        }
        self._open = len(self._inquiries)
        self._mirror.read()
        with packets.sniffer(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP) as sniffer:
            sniffer.bind((self._server.host, 0))
            for count, inquiry in enumerate(self._inquiries.values(), 1):
                self._open_inquiry(inquiry)
                if count % _BURST == 0:
                    self._read(sniffer)
                    await trio.lowlevel.checkpoint()
            with trio.move_on_after(seconds):
                while self._open:
                    await trio.lowlevel.wait_readable(sniffer)
                    self._read(sniffer)
            self._read(sniffer)
        self._mirror.read()
        return [self._final_answer(self._inquiries[ends_of(self._server, it)]) for it in questions]

    def _final_answer(self, inquiry: _Inquiry) -> Answer | None:
        if not (inquiry.is_final and inquiry.answer):
            return None
        # A test for lost input says nothing of bytes that the mirror has got since.
        is_lost = inquiry.answer.has_lost_input & (not self._take_input(inquiry))
        return replace(inquiry.answer, input=inquiry.input, has_lost_input=is_lost)

    def _take_input(self, inquiry: _Inquiry) -> bool:
        """True if the mirror had more."""
        ends, more = ends_of(self._server, inquiry.question), b""
        if inquiry.question.takes_input:
            inquiry.input += (more := self._mirror.input(ends, inquiry.acknowledged))
        return bool(more)

    def _open_inquiry(self, inquiry: _Inquiry) -> None:
        question = inquiry.question
        if question.sent_to is None:
            for stray in packets.strays(*ends_of(self._server, question)):
                with contextlib.suppress(OSError):
                    self._raw.sendto(stray, (question.client[0], 0))
            return
        clocks = None if inquiry.stamp is None else (inquiry.stamp, 0)
        self._take_input(inquiry)
        where = inquiry.acknowledged, max(0xFFFF >> question.receive_scale, 1)
        # A stateful firewall lets the first through. Linux limits its answers only to the first.
        if not (self._is_first_round and clocks):
            self._send(question, question.sent_to - 1, *where, clocks=clocks)
        self._send(question, question.sent_to - _LONG_AGO, *where, clocks=clocks, byte=True)

    def _read(self, sniffer: socket.socket) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(10 * _BURST):
                found = packets.parse_segment(sniffer.recv(_HEADER_BYTES))
                if found:
                    ends = Ends(Address(self._server.host, found.port), Address(*found.client))
                    inquiry = self._inquiries.get(ends)
                    if inquiry and not inquiry.is_final:
                        inquiry.is_final = self._hear(inquiry, found)
                        self._open -= inquiry.is_final

    def _hear(self, inquiry: _Inquiry, found: Segment) -> bool:
        """Takes in a segment from the client. True if the client's answer is now final."""
        if found.flags & (packets.RST | packets.SYN):
            inquiry.answer = Answer(0, 0, 0, is_gone=True)
            return True
        if found.has_data or found.flags & packets.FIN or not found.flags & packets.ACK:
            return False
        earlier, question = inquiry.answer, inquiry.question
        answer = inquiry.answer = Answer(found.ack, found.sequence, found.window, found.beyond)
        if earlier and distance(answer.sent_to, earlier.sent_to) > 0:
            answer = inquiry.answer = replace(answer, sent_to=earlier.sent_to)
        if question.clock is None or inquiry.stamp is None or found.clocks is None:
            return True
        theirs, echoed = found.clocks
        if echoed == inquiry.stamp:
            if inquiry.objections is not None and not found.has_sack:
                inquiry.objections += 1
                return False
            inquiry.answer = replace(answer, clock=echoed, has_lost_input=inquiry.objections == 1)
            return True
        if inquiry.stampings == _STAMPINGS:
            return True
        if distance(question.clock, echoed) > 0:  # the old node's clock was further on than thought
            inquiry.stamp = (echoed + _CLOCK_MARGIN) % 2**32
        inquiry.stampings += 1
        window = window_for(question, replace(answer, input=inquiry.input))
        where = inquiry.acknowledged, window >> question.receive_scale
        clocks = inquiry.stamp, theirs
        self._send(question, answer.expects, *where, clocks=clocks)
        # The answer to a repeated byte has a SACK block, which tells it from an objection.
        if self._is_first_round and found.has_sack and answer.sent_to != inquiry.acknowledged:
            inquiry.objections, old = 0, ((inquiry.stamp - _SLIGHTLY_OLD) % 2**32, theirs)
            for _ in range(2):
                self._send(question, answer.expects, *where, clocks=old)
        self._send(question, answer.expects - 2, *where, clocks=clocks, byte=True)
        return False

    def _send(
        self,
        question: Question,
        sequence: int,
        ack: int,
        window: int,
        flags: int = packets.ACK,
        clocks: tuple[int, int] | None = None,
        byte: bool = False,
    ) -> None:
        ends = ends_of(self._server, question)
        packet = packets.segment(
            *ends, sequence, ack, window, flags=flags, clocks=clocks, data=bytes(byte)
        )
        with contextlib.suppress(OSError):
            self._raw.sendto(packet, (ends.peer.host, 0))


def _after(clock: int | None) -> int | None:
    return None if clock is None else (clock + _CLOCK_MARGIN) % 2**32


async def has_rival(device: str, address: str) -> bool:
    """True if another host answers ARP for the address, or if that cannot be asked."""
    with trio.move_on_after(_RIVAL_SECONDS), trio.CancelScope() as asking:
        await hear_holders(device, address, lambda hardware: asking.cancel())
        return True
    return asking.cancel_called


async def hear_holders(
    device: str, address: str, on_holder: Callable[[bytes], None], is_routine: bool = False
) -> None:
    """Asks by ARP, and listens until it is cancelled. It returns if the device has no ARP.

    A routine look asks only once, and takes no announcement for an answer.
    """
    questions = 1 if is_routine else _ARP_QUESTIONS
    sock = packets.arp_socket(packets.ARP)
    try:
        sock.bind((device, packets.ARP))
        if not all(packets.ask_who_has(sock, address) for _ in range(questions)):
            return
        own, wanted = sock.getsockname()[4], socket.inet_aton(address)
        while True:
            try:
                await trio.lowlevel.wait_readable(sock)
            finally:  # after a stall, the time can be up with the answer unread
                with contextlib.suppress(BlockingIOError):
                    for _ in range(_MAX_ARP_PACKETS):
                        packet = sock.recv(_HEADER_BYTES)
                        if is_routine and packet[6:8] != _ARP_REPLY:
                            continue
                        if packet[14:18] == wanted and packet[8:14] != own:
                            on_holder(packet[8:14])
    finally:  # which takes 10 ms
        trio.lowlevel.start_thread_soon(sock.close, lambda outcome: None)
