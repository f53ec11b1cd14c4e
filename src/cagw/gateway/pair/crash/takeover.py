"""When an address comes without a move, resumes each of its circuits or resets it.

However it has come, the circuits that go on are put on probation.
"""

import contextlib
import logging
import socket
from collections import Counter
from dataclasses import dataclass, replace
from time import monotonic

import trio

from cagw.ca.addresses import Address
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.pair.circuits.probation import Probation
from cagw.gateway.pair.circuits.resumption import Activation, Resumer, activate
from cagw.gateway.pair.crash.journal_link import JournalReceiver
from cagw.gateway.pair.crash.replica import Replica
from cagw.gateway.pair.crash.verdict import Ledger, Reason, Resume, decide
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.links.polling import until
from cagw.rmt.ipc.local import MAX_SOCKETS
from cagw.rmt.ipc.tcp_state import Answer, Question, TcpState, Window, window_for

log = logging.getLogger(__name__)

# How long each round of probes waits for the clients that have not answered yet. Together they
# outlast a lost ARP request, which Linux repeats after 1 s, and the half second for which a Linux
# client ignores a second probe.
_ROUNDS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.4, 0.6, 0.6, 0.6)
# After these, a client that is still silent holds up neither new clients nor the others' resets.
_PROMPT_ROUNDS = 3
# Answers that were held up, and then come all at once, look in one round like a refusal of the
# timestamp.
_REFUSALS = 2
# In milliseconds: the old node's clock may have run faster than ours, and may still run.
_CLOCK_MARGIN, _CLOCK_RATE = 10_000, 1001
# In silences. A client's TCP waits twice as long after each try that was lost.
_INPUT_PATIENCE = 10
_SO_DETACH_FILTER = 27


@dataclass(slots=True)
class _Case:
    question: Question
    replica: Replica | None
    ledger: Ledger | None
    refusals: int = 0


class Takeover:
    """Resumes or resets the circuits of one service address.

    While the address is elsewhere its listener is shielded: a socket filter drops its segments.
    Otherwise the kernel would reset the circuits as soon as the address came.
    """

    def __init__(
        self,
        clients: Clients,
        resumer: Resumer,
        driver: DriverLink,
        receiver: JournalReceiver,
        silence: float,
    ) -> None:
        self.resumed = 0
        self.resets = Counter[str]()
        self._clients = clients
        self._resumer = resumer
        self._driver = driver
        self._receiver = receiver
        self._silence = silence
        self._listener = clients.listener_on(driver.address)
        self._probation = Probation(driver.address, self._on_dead)
        self._lock = trio.Lock()
        self._is_shielded = self._is_here = self._is_starting = False

    async def prepare(self) -> None:
        """Call it now and then while the address is elsewhere."""
        self._is_here = False
        if not (self._is_shielded or self._lock.locked()):
            async with self._lock:
                with contextlib.suppress(DriverError), trio.move_on_after(self._silence):
                    await self._driver.shield(self._listener.tcp)
                    self._is_shielded = True
        if self._is_shielded and not (self._is_here or self._lock.locked()):
            self._receiver.covered.add(self._driver.address)

    def start(self, background: trio.Nursery) -> None:
        address, now = self._driver.address, monotonic()
        self._is_here = self._is_starting = True
        self._receiver.covered.discard(address)
        self._receiver.catch_up()
        cases = {
            client: _Case(_question(client, *known, now), *known)
            if known
            else _Case(Question(client), None, None)
            for client, known in self._receiver.journal.take_open(address)
        }
        background.start_soon(self._run, cases, background)
        self._probation.begin(self._circuits(), background)

    def warnings(self) -> list[str]:
        return self._probation.warnings()

    def reset_strays(self, clients: list[Address]) -> None:
        """By the kernel's own answer, so a circuit that is alive here takes no harm."""
        alive = self._alive()
        try:
            if strays := [client for client in clients if client not in alive]:
                self._driver.reset(strays)
        except DriverError as error:
            log.error("cannot reset the circuits on %s: %s", self._driver.address, error)

    def stay_open(self) -> None:
        """Call it now and then while the address is here, in case the driver shields it late."""
        if not (self._is_starting or self._lock.locked()):
            self._unshield()

    def _unshield(self) -> None:
        self._is_shielded = False
        with contextlib.suppress(OSError):
            self._listener.tcp.setsockopt(socket.SOL_SOCKET, _SO_DETACH_FILTER, 0)

    def _circuits(self) -> list[ClientCircuit]:
        return [each for each in self._clients.circuits if each.server == self._driver.address]

    def _alive(self) -> set[Address]:
        return {each.peer for each in self._circuits()}

    def _on_dead(self, circuits: list[ClientCircuit]) -> None:
        """The socket's own reset may be stuck like the rest, so the driver's strays follow it."""
        address = self._driver.address
        log.warning("%s: reset %d circuits, because %s", address, len(circuits), Reason.STUCK)
        self.resets[str(Reason.STUCK)] += len(circuits)
        for client in circuits:
            client.reset(Reason.STUCK)
        self.reset_strays([client.peer for client in circuits])

    async def _run(self, cases: dict[Address, _Case], background: trio.Nursery) -> None:
        address, before = self._driver.address, self.resets.copy()
        async with self._lock:
            self._is_starting, alive = False, self._alive()
            cases = {client: case for client, case in cases.items() if client not in alive}
            strays = {*cases, *self._receiver.journal.take_closed(address)}
            try:
                if any(case.replica for case in cases.values()):
                    await self._ask(cases, strays, background)
            except DriverError as error:
                log.error("cannot resume the circuits on %s: %s", address, error)
                for client in [client for client, case in cases.items() if case.replica]:
                    del cases[client]
                    self.resets[str(Reason.FAILED)] += 1
            self.resets.update(str(decide(case.ledger, None)) for case in cases.values())
            self._unshield()
            self.reset_strays([*strays, *self._receiver.journal.take_closed(address)])
        for reason, count in (self.resets - before).items():
            log.warning("%s: reset %d circuits, because %s", address, count, reason)

    async def _ask(
        self, cases: dict[Address, _Case], strays: set[Address], background: trio.Nursery
    ) -> None:
        """It takes from `cases` those that it decides, and from `strays` those that it resets."""
        for number, seconds in enumerate(_ROUNDS, 1):
            end = trio.current_time() + seconds
            await self._round(cases, seconds, number == 1, background)
            if not cases:
                return
            if number == _PROMPT_ROUNDS:
                await self._driver.shield(self._listener.tcp, [*{it.port for it in cases}])
                self.reset_strays([client for client in strays if client not in cases])
                strays.intersection_update(cases)
                log.info("%s: %d clients have yet to answer", self._driver.address, len(cases))
            await trio.sleep_until(end)

    async def _round(
        self, cases: dict[Address, _Case], seconds: float, is_first: bool, background: trio.Nursery
    ) -> None:
        questions = [case.question for case in cases.values()]
        answers = await self._driver.probe(questions, seconds, is_first_round=is_first)
        resumable: list[tuple[_Case, Answer, Resume]] = []
        resets: list[tuple[tuple[str, int], int]] = []
        for (client, case), answer in zip(list(cases.items()), answers, strict=True):
            if answer is None:
                continue
            if isinstance(verdict := decide(case.ledger, answer), Resume):
                resumable.append((case, answer, verdict))
                continue
            if verdict is Reason.INPUT and answer.clock is None and case.question.clock is not None:
                case.refusals += 1
                if case.refusals < _REFUSALS:
                    continue
            del cases[client]
            if verdict is not Reason.GONE:
                self.resets[str(verdict)] += 1
                resets.append((client, answer.expects))
        if resets:
            await self._driver.probe([], 0, resets)
        for start in range(0, len(resumable), MAX_SOCKETS):
            await self._resume(batch := resumable[start : start + MAX_SOCKETS], background)
            for case, _, _ in batch:
                del cases[Address(*case.question.client)]

    async def _resume(
        self, cases: list[tuple[_Case, Answer, Resume]], background: trio.Nursery
    ) -> None:
        states = [_tcp_state(case, answer) for case, answer, _ in cases]
        sockets, batch = await self._driver.rebuild(states), []
        for (case, _, verdict), tcp, sock in zip(cases, states, sockets, strict=True):
            if isinstance(sock, str):
                log.warning("client %s: cannot resume its circuit: %s", Address(*tcp.client), sock)
                self.resets[str(Reason.FAILED)] += 1
                continue
            assert case.replica is not None
            state, server = case.replica.state_at(verdict.position), self._listener.address
            resumption = self._resumer.resume(sock, server, state)
            resumption.client.repeated_input = len(state.unparsed_input)
            batch.append(Activation(resumption, tcp))
            self.resumed += 1
            if verdict.awaits_input:
                background.start_soon(self._await_input, resumption.client)
        background.start_soon(self._activate, batch)
        self._probation.begin([each.client for each in batch], background)

    async def _activate(self, batch: list[Activation]) -> None:
        if failed := await activate(batch, self._driver):
            self.resumed -= failed
            self.resets[str(Reason.FAILED)] += failed

    async def _await_input(self, client: ClientCircuit) -> None:
        def has_come() -> bool:
            if client.closed or client.received > client.repeated_input:
                return True
            with contextlib.suppress(OSError):
                return client.sock.recv(1, socket.MSG_PEEK) is not None
            return False

        if not await until(has_come, _INPUT_PATIENCE * self._silence, self._silence / 3):
            self.resumed -= 1
            self.resets[str(Reason.INPUT)] += 1
            log.warning("%s: resetting its circuit, because %s", client, Reason.INPUT)
            client.reset(Reason.INPUT)


def _question(client: Address, replica: Replica, ledger: Ledger, now: float) -> Question:
    tcp, clock = replica.tcp, None
    if tcp.clock is not None:
        clock = (tcp.clock + round((now - replica.taken_at) * _CLOCK_RATE) + _CLOCK_MARGIN) % 2**32
    sent_to = (tcp.send_from + max(ledger.boundaries)) % 2**32
    consumed_to = (tcp.receive_from + ledger.consumed) % 2**32
    return Question(client, sent_to, consumed_to, tcp.receive_scale, clock)


def _tcp_state(case: _Case, answer: Answer) -> TcpState:
    assert case.replica is not None
    tcp, consumed_to = case.replica.tcp, case.question.consumed_to
    theirs, ours = answer.window << tcp.send_scale, window_for(case.question, answer)
    return replace(
        tcp,
        clock=answer.clock,
        window=Window(consumed_to, theirs, max(theirs, tcp.window.max_window), ours, consumed_to),
        send_from=answer.expects,
        receive_from=consumed_to,
    )
