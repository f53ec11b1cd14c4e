"""The old node's part in a move. A circuit that has been captured never goes on here."""

import contextlib
import logging
import math
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import trio

from cagw.gateway.downstream.client import LEAVING, ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.loop.collector import side_tasks
from cagw.gateway.pair.circuits.circuit_state import (
    CircuitState,
    batches,
    is_too_large_to_copy,
    state_of,
)
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.circuits.resumption import RESTORING
from cagw.gateway.pair.circuits.stale_writes import StaleWrites
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.links.partner_port import (
    BROKEN,
    PATIENCE,
    calling,
    connect_by_any,
    described,
)
from cagw.gateway.pair.links.polling import until
from cagw.gateway.pair.move.captured_writers import CapturedWriters
from cagw.gateway.pair.move.move_link import (
    MOVE,
    Adopted,
    Conversation,
    Crossing,
    Finished,
    Note,
    Offer,
    Ready,
    Sent,
    TailSize,
    Withdrawn,
    conversing,
)
from cagw.gateway.pair.move.tails import SMALL_BYTES, TAIL, Tail
from cagw.gateway.pair.move.unfinished_requests import UnfinishedRequests, recall
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.gateway.setup.limits import MB
from cagw.gateway.setup.options import Service
from cagw.rmt.core.move import Move, Progress, Stage
from cagw.rmt.ipc.tcp_state import CLOSING, TcpState
from cagw.system.logs import quoted

log = logging.getLogger(__name__)

_CLOSING_SECONDS, _POLL_SECONDS = 1.0, 0.01
_SETTLING_SECONDS = 5.0
_TIDY_AFTER_SECONDS = 0.2
_CHANNELS_PER_BATCH = 10_000


class _CannotMoveError(Exception):
    def __init__(self, text: str, is_lasting: bool = False) -> None:
        super().__init__(text)
        self.is_lasting = is_lasting


class Departure:
    """One move, as the old node sees it.

    Until `rmtd` orders the crossing, the move can be called off and no client notices. Afterwards
    each circuit is either adopted by the partner or reset.
    """

    def __init__(
        self,
        move: Move,
        service: Service,
        clients: Clients,
        writers: WriteCircuits,
        driver: DriverLink,
        ioc_driver: DriverLink | None,
        stale: StaleWrites,
        losses: Counter[str],
        report: Callable[[Progress], None],
        on_captured: Callable[[list[ClientCircuit]], None],
        on_adopted: Callable[[ClientCircuit], None],
    ) -> None:
        """After `on_adopted`, the partner no longer looks at its journal for that circuit."""
        self._move = move
        self._service = service
        self._clients = clients
        self._writers = writers
        self._driver = driver
        self._ioc_driver = ioc_driver
        self._address = driver.address
        self._stale = stale
        self._losses = losses
        self._report = report
        self._on_captured = on_captured
        self._on_adopted = on_adopted
        self._scope = trio.CancelScope()
        self._crossing = trio.Event()
        self._is_prepared = self._is_sent = self._is_adopted = False
        self._unfinished: dict[int, UnfinishedRequests] = {}
        # By the number of their circuit. None if the partner takes none.
        self._tails: dict[int, Tail] | None = None
        self._total = self._sent = self._lost = 0

    @property
    def is_cut_off(self) -> bool:
        return self._move.is_cut_off

    def unfinished_requests(self) -> list[UnfinishedRequests]:
        return list(self._unfinished.values())

    def follow(self, move: Move | None) -> None:
        """None when `rmtd` has called it off, or has seen it through."""
        if move is None:
            if not self._is_sent:
                self._scope.cancel()
            return
        self._move = move
        if move.stage is not Stage.PREPARING:
            self._crossing.set()

    def give_up(self) -> None:
        self._scope.cancel()

    async def run(self) -> None:
        """Returns when the requests that were open here have been answered."""
        failure = None
        with self._scope:
            try:
                await self._move_circuits()
            except* (_CannotMoveError, DriverError, *BROKEN) as group:
                failure = _as_failure(group)
            finally:
                for unfinished in self._unfinished.values():
                    unfinished.abandon()
                    self._on_adopted(unfinished.client)
                self._unfinished.clear()
                if not self._is_adopted:
                    self._count(Loss.MOVE_FAILED, self._sent)
            if failure and not self._is_adopted:
                await self._fall_back(failure)

    async def _move_circuits(self) -> None:
        service = self._service
        if no_repair := await self._driver.why_no_repair():
            raise _CannotMoveError(no_repair, is_lasting=True)
        async with (
            calling(service, await self._dial(), MOVE) as link,
            conversing(link, service.silence) as conversation,
        ):
            await self._prepare(conversation)
            await self._cross(conversation)
            async with side_tasks() as nursery:  # until the partner hangs up
                while True:
                    self._on_note(await conversation.receive(), conversation, nursery)

    def _on_note(self, note: Note, conversation: Conversation, nursery: trio.Nursery) -> None:
        if isinstance(note, Adopted):
            self._is_adopted = True
            for unfinished in self._unfinished.values():
                self._on_adopted(unfinished.client)
            log.info("%s is going: the partner has %d circuits", self._address, note.count)
            text = f"{note.count} of {self._total} circuits moved with it"
            if following := sum(sum(it.size) for it in (self._tails or {}).values()) // MB:
                text += f", and {following} MB that their clients have yet to get are following"
            self._count(Loss.MOVE_FAILED, self._sent - note.count)
            is_short = note.count < self._sent + self._lost
            self._report(Progress(Stage.CROSSING, text, failed=is_short))
            nursery.start_soon(self._send_tails, conversation)
            nursery.start_soon(self._finish, conversation)
        elif isinstance(note, Withdrawn) and note.circuit in self._unfinished:
            self._unfinished[note.circuit].withdraw(note)

    async def _dial(self) -> trio.SocketStream:
        service = self._service
        # The private path may be the network that it has lost.
        head_start = service.silence / 6 if self.is_cut_off else math.inf
        return await connect_by_any(service, head_start, PATIENCE * service.silence)

    async def _prepare(self, conversation: Conversation) -> None:
        # The address may have only just come, and a circuit that is closing cannot move.
        await until(self._has_settled, _SETTLING_SECONDS, _POLL_SECONDS)
        pvs, circuits = set(), self._clients.on_address(self._address)
        for client in circuits:
            if client.is_held_for(TAIL) and not self._move.is_urgent:
                raise _CannotMoveError(f"the data of {client} is still arriving from the last move")
            if not is_too_large_to_copy(client):
                pvs.update([channel.pv for channel in client.channels.values()])
            elif not self._move.is_urgent:
                raise _CannotMoveError(f"{client} has more channels than -max_moved_channels")
            await trio.lowlevel.checkpoint()
        names = [pv.name for pv in pvs if not pv.is_own]
        log.info("%s is going: offering %d PVs", self._address, len(names))
        source = self._ioc_driver.address if self._ioc_driver else ""
        conversation.post(
            Offer(home=self._move.home, names=names, circuits=len(circuits), ioc_address=source)
        )
        ready = await conversation.expect(Ready)
        if ready.no_repair:
            raise _CannotMoveError(f"the partner says: {ready.no_repair}", is_lasting=True)
        if not (ready.has_room or self._move.is_urgent):
            raise _CannotMoveError("the partner's worker is short of descriptors; raise its limit")
        if ready.missing and not self._move.is_urgent:
            text = f"the partner cannot reach {ready.missing} PVs, such as {quoted(ready.example)}"
            raise _CannotMoveError(f"{text}; check its network to the IOCs")
        log.info("%s is going: the partner is ready", self._address)
        self._is_prepared, self._tails = True, {} if ready.takes_tails else None
        self._ioc_driver = self._ioc_driver if ready.takes_writers else None
        self._report(Progress(Stage.PREPARING))

    def _has_settled(self) -> bool:
        for writer in self._writers:
            client = writer.client
            is_leaving = client.closed or client.is_held_for(LEAVING)
            is_busy = writer.waiting or writer.has_undelivered_writes
            if is_leaving and is_busy and client.server == self._address and not self.is_cut_off:
                return False
        return not any(map(self._is_arriving, self._clients.on_address(self._address)))

    def _is_arriving(self, client: ClientCircuit) -> bool:
        is_held = client.is_held_for(RESTORING) or client.is_held_for(TAIL)
        return is_held or client in self._writers.awaited

    async def _cross(self, conversation: Conversation) -> None:
        await self._crossing.wait()
        await self._driver.capture([])
        log.info("%s is going: it has left this host", self._address)
        circuits = self._clients.on_address(self._address)
        self._total = len(circuits)
        for batch in batches(circuits, _CHANNELS_PER_BATCH):
            try:
                await self._send(batch, conversation)
            except BaseException:
                for client in batch:
                    client.reset(Loss.MOVE_FAILED)
                raise
            finally:
                self._on_captured(batch)
        conversation.post(Sent())
        self._is_sent = True

    async def _send(self, batch: list[ClientCircuit], conversation: Conversation) -> None:
        for client in batch:
            if self._is_arriving(client):
                self._lost += 1
                client.reset(Loss.ARRIVING)
            elif is_too_large_to_copy(client) or client.is_skipping:
                self._lost += 1
                client.reset(Loss.UNCOPIED)
        batch = [client for client in batch if not client.closed]
        for client in batch:
            client.hold("moving")
        writers = CapturedWriters([it for client in batch for it in self._writers.of(client)])
        try:
            await writers.capture(self._ioc_driver)
            batch = [client for client in batch if not client.closed]
            captured = await self._driver.capture([client.sock for client in batch])
            self._post(batch, captured, writers, conversation)
        finally:
            writers.drop_rest()

    def _post(
        self,
        batch: list[ClientCircuit],
        captured: list[TcpState | str],
        writers: CapturedWriters,
        conversation: Conversation,
    ) -> None:
        log.info("%s is going: captured %d circuits", self._address, len(batch))
        moving: list[tuple[ClientCircuit, TcpState, CircuitState]] = []
        sizes: dict[int, TailSize] = {}
        for client, tcp in zip(batch, captured, strict=True):
            if isinstance(tcp, str) and writers.has_undelivered_writes_of(client):
                self._lost += 1
                client.reset(Loss.LEFT_BEHIND)
            elif isinstance(tcp, str):  # what it sent before it left is still to be read
                log.info("%s stays behind: %s", client, tcp)
                self._lost += tcp != CLOSING
                self._count(Loss.UNCOPIED, tcp != CLOSING)
                client.release("moving")
            elif writers.has_lost_writes_of(client):
                self._lost += 1
                client.reset(Loss.UNCOPIED)
            elif not client.closed:
                state, tail = self._take_apart(client, tcp, writers, self._sent + len(moving))
                if self._tails is not None and sum(tail.size) > SMALL_BYTES:
                    number = self._sent + len(moving)
                    self._tails[number], sizes[number] = tail, tail.size
                else:
                    output = b"".join(tail.unsent_output)
                    state = replace(state, unparsed_input=tail.unparsed_input, unsent_output=output)
                moving.append((client, replace(tcp, unread=b"", unsent=b""), state))
        circuits = [each[1:] for each in moving]
        conversation.post(Crossing(circuits=circuits, tails=sizes, writers=writers.taken))
        for client, _, state in moving:
            unfinished = UnfinishedRequests(
                client, state, self._sent, conversation.post, self._on_finished, self._stale
            )
            unfinished.confirm_routes(self._move.is_urgent)
            self._unfinished[self._sent] = unfinished
            self._sent += 1

    def _take_apart(
        self, client: ClientCircuit, tcp: TcpState, writers: CapturedWriters, number: int
    ) -> tuple[CircuitState, Tail]:
        waiting, cleared = writers.recall(client)
        recalled = recall(client, self.is_cut_off)
        state = state_of(client)
        state = replace(
            state, channels=state.channels | cleared, waiting=waiting, cleared=[*cleared]
        )
        writers.take(client, number)
        unparsed = recalled + state.unparsed_input + client.unparsed_input() + tcp.unread
        return replace(state, unparsed_input=b""), Tail(unparsed, client.unsent_output(tcp.unsent))

    def _count(self, loss: Loss, count: int) -> None:
        """Those that `ClientCircuit.reset` closes are counted as they close."""
        if count > 0:
            self._losses[str(loss)] += count

    def _on_finished(self, number: int) -> None:
        self._unfinished.pop(number, None)

    async def _send_tails(self, conversation: Conversation) -> None:
        """The smallest first, so that as few wait as can be."""
        tails = self._tails or {}
        for number in sorted(tails, key=lambda it: sum(tails[it].size)):
            for piece in tails[number].pieces(number):
                await conversation.send(piece)
            del tails[number]

    async def _finish(self, conversation: Conversation) -> None:
        await trio.sleep(_TIDY_AFTER_SECONDS)
        for unfinished in list(self._unfinished.values()):
            unfinished.start_tidying()
            await trio.lowlevel.checkpoint()
        await until(
            lambda: not (self._unfinished or self._tails), math.inf, _TIDY_AFTER_SECONDS / 2
        )
        conversation.post(Finished())

    async def _fall_back(self, failure: _CannotMoveError) -> None:
        circuits = self._clients.on_address(self._address)
        if self._is_prepared:
            log.warning("%s: the move has failed: %s", self._address, failure)
            text = f"its circuits are reset, because {failure}"
        elif circuits and not (failure.is_lasting or self._move.is_urgent):
            log.warning("%s stays: %s", self._address, failure)
            self._report(Progress(Stage.PREPARING, str(failure), failed=True))
            return
        else:
            await self._close_cleanly(circuits)
            text = f"{len(circuits)} circuits were closed, because {failure}"
            self._report(Progress(Stage.PREPARING))
        await self._crossing.wait()
        self._report(Progress(Stage.CROSSING, text, failed=self._is_prepared))

    async def _close_cleanly(self, circuits: list[ClientCircuit]) -> None:
        """Each is still read, so that the writes which are on their way reach the IOC."""
        for client in circuits:
            client.flush()
            with contextlib.suppress(OSError):
                client.sock.shutdown(socket.SHUT_WR)
        await until(lambda: all(it.closed for it in circuits), _CLOSING_SECONDS, _POLL_SECONDS)


def _as_failure(error: BaseException) -> _CannotMoveError:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, _CannotMoveError):  # without its traceback, which would make a cycle
        return _CannotMoveError(str(error), error.is_lasting)
    if isinstance(error, DriverError):
        return _CannotMoveError(str(error))
    return _CannotMoveError(f"the link to the partner's worker failed: {described(error)}")
