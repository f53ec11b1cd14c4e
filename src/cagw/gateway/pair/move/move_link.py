"""What the two workers say to each other during a move, and after it while requests are open.

old node                new node
Offer          ->       connects upstream
               <-       Ready
Crossing ...   ->       rebuilds the sockets
Sent           ->
               <-       Adopted
Piece ...      ->       of the circuits' large buffers, see `tails.py`
Reply, Cleared, Reset   for requests that the old node had already taken
               <-       Withdrawn
Finished       ->       hangs up
"""

import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Annotated, Literal, NamedTuple, NoReturn, TypeVar

import trio
from pydantic import Field, NonNegativeInt, TypeAdapter

from cagw.gateway.loop.collector import side_tasks
from cagw.gateway.pair.circuits.circuit_state import CircuitState
from cagw.gateway.pair.links.partner_link import BrokenLinkError, Link
from cagw.gateway.pair.writes.write_circuit import WriterState
from cagw.rmt.ipc.model import Model
from cagw.rmt.ipc.tcp_state import TcpState

MOVE = b"move"


class Offer(Model):
    kind: Literal["offer"] = "offer"
    home: str
    names: Sequence[bytes]
    circuits: int
    # The address from which their write circuits begin.
    ioc_address: str = ""


class Ready(Model):
    kind: Literal["ready"] = "ready"
    no_repair: str = ""
    has_room: bool = True
    # Of the PVs that it could not connect.
    missing: int = 0
    example: bytes = b""
    # A release that does not say so knows no `Piece`.
    takes_tails: bool = False
    # It has the same address towards the IOCs.
    takes_writers: bool = False


class TailSize(NamedTuple):
    unparsed_input: NonNegativeInt
    unsent_output: NonNegativeInt


class Crossing(Model):
    """Circuits are numbered in the order that they cross, from 0."""

    kind: Literal["crossing"] = "crossing"
    circuits: Sequence[tuple[TcpState, CircuitState]]
    # By their numbers, those whose input and output are to follow.
    tails: dict[int, TailSize] = Field(default_factory=dict)
    # Write circuits, each with the number of its client's circuit.
    writers: Sequence[tuple[int, TcpState, WriterState]] = ()


class Piece(Model):
    kind: Literal["piece"] = "piece"
    circuit: int
    data: bytes


class Sent(Model):
    kind: Literal["sent"] = "sent"


class Adopted(Model):
    kind: Literal["adopted"] = "adopted"
    count: int


class Reply(Model):
    kind: Literal["reply"] = "reply"
    circuit: int
    message: bytes


class Cleared(Model):
    """The IOC has all that was sent by this one of the circuit's busy routes."""

    kind: Literal["cleared"] = "cleared"
    circuit: int
    route: int


class Reset(Model):
    kind: Literal["reset"] = "reset"
    circuit: int


class Finished(Model):
    kind: Literal["finished"] = "finished"


class Withdrawn(Model):
    """The client no longer waits for the answer."""

    kind: Literal["withdrawn"] = "withdrawn"
    circuit: int
    sid: int
    ioid: int


Note = (
    Offer
    | Ready
    | Crossing
    | Sent
    | Adopted
    | Piece
    | Reply
    | Cleared
    | Reset
    | Finished
    | Withdrawn
)
_Expected = TypeVar("_Expected")
_NOTE: TypeAdapter[Note] = TypeAdapter(Annotated[Note, Field(discriminator="kind")])


class Conversation:
    """An empty frame shows that the other end is alive."""

    def __init__(self, link: Link, idle: float) -> None:
        self._link = link
        self._idle = idle
        self._outbox: list[Note] = []
        self._posted = trio.Event()
        self._taken = trio.Event()

    def post(self, note: Note) -> None:
        self._outbox.append(note)
        self._posted.set()

    async def send(self, note: Note) -> None:
        """Unlike `post`, it waits until the link has taken all that came before."""
        self.post(note)
        await self._taken.wait()

    async def receive(self) -> Note:
        while not (body := await self._link.receive()):
            pass
        return _NOTE.validate_json(body)

    async def expect(self, kind: type[_Expected]) -> _Expected:
        if not isinstance(note := await self.receive(), kind):
            raise BrokenLinkError(f"it sent {note.kind!a} out of turn")
        return note

    async def speak(self) -> None:
        """It ends quietly, because what the other end said before it left is still to be read."""
        with contextlib.suppress(trio.BrokenResourceError):
            await self._speak()

    async def _speak(self) -> NoReturn:
        while True:
            notes, self._outbox, self._posted = self._outbox, [], trio.Event()
            self._taken.set()
            self._taken = trio.Event()
            await self._link.send(*[note.model_dump_json().encode() for note in notes] or [b""])
            with trio.move_on_after(self._idle):
                await self._posted.wait()


@contextlib.asynccontextmanager
async def conversing(link: Link, idle: float) -> AsyncIterator[Conversation]:
    conversation = Conversation(link, idle)
    async with side_tasks() as nursery:
        nursery.start_soon(conversation.speak)
        yield conversation
