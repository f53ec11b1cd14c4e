"""When an address comes without a move, resumes each of its circuits or resets it.

However it has come, the circuits that go on are put on probation.
"""

import contextlib
import logging
import socket
from collections import Counter
from dataclasses import replace

import trio

from cagw.ca.addresses import Address
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.net.stream import Stream
from cagw.gateway.pair.circuits.probation import Probation
from cagw.gateway.pair.circuits.resumption import Activation, Resumer, activate
from cagw.gateway.pair.circuits.returning_writers import ReturningWriter, rebuild, release
from cagw.gateway.pair.crash.inquest import ROUNDS, Case, Finding, case_of, hold_round
from cagw.gateway.pair.crash.journal_link import JournalReceiver
from cagw.gateway.pair.crash.replica import Replica, WriterReplica
from cagw.gateway.pair.crash.verdict import Reason
from cagw.gateway.pair.links.driver_link import DriverError, DriverLink
from cagw.gateway.pair.links.polling import until
from cagw.gateway.pair.writes.write_circuit import WriteCircuit
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.rmt.ipc.local import MAX_SOCKETS
from cagw.rmt.ipc.tcp_state import Question, TcpState

log = logging.getLogger(__name__)

# After these, a client that is still silent holds up neither new clients nor the others' resets.
_PROMPT_ROUNDS = 3
# In silences. A client's TCP waits twice as long after each try that was lost.
_INPUT_PATIENCE = 10
_SO_DETACH_FILTER = 27


class Takeover:
    """Resumes or resets the circuits of one service address.

    While the address is elsewhere its listener is shielded: a socket filter drops its segments.
    Otherwise the kernel would reset the circuits as soon as the address came.
    """

    def __init__(
        self,
        clients: Clients,
        resumer: Resumer,
        writers: WriteCircuits,
        driver: DriverLink,
        ioc_driver: DriverLink | None,
        receiver: JournalReceiver,
        silence: float,
    ) -> None:
        self.resumed = 0
        self.resets = Counter[str]()
        self._clients = clients
        self._resumer = resumer
        self._writers = writers
        self._driver = driver
        self._ioc_driver = ioc_driver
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
            self._receiver.cover(self._driver.address)

    def start(self, background: trio.Nursery) -> None:
        address = self._driver.address
        self._is_here = self._is_starting = True
        self._receiver.covered.discard(address)
        self._receiver.catch_up()
        cases = {
            client: case_of(*known) if known else Case(Question(client))
            for client, known in self._receiver.journal.take_open(address)
        }
        background.start_soon(self._run, cases, background)
        self._probation.begin(self._circuits(), background)

    def warnings(self) -> list[str]:
        return self._probation.warnings()

    def reset_strays(self, clients: list[Address], and_mirrored: bool = False) -> None:
        """By the kernel's own answer, so a circuit that is alive here takes no harm."""
        alive = self._alive()
        try:
            if (strays := [client for client in clients if client not in alive]) or and_mirrored:
                self._driver.reset(strays, and_mirrored)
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

    async def _run(self, cases: dict[Address, Case], background: trio.Nursery) -> None:
        address, before = self._driver.address, self.resets.copy()
        async with self._lock:
            self._is_starting, alive = False, self._alive()
            cases = {client: case for client, case in cases.items() if client not in alive}
            strays = {*cases, *self._receiver.journal.take_closed(address)}
            try:
                if any(case.known for case in cases.values()):
                    await self._ask(cases, strays, background)
            except DriverError as error:
                log.error("cannot resume the circuits on %s: %s", address, error)
                for case in cases.values():
                    case.reason = Reason.FAILED if case.known else case.reason
            self._give_up(list(cases.values()), background)
            self._unshield()
            # The mirror also knows the clients that came too late for the journal.
            self.reset_strays([*strays, *self._receiver.journal.take_closed(address)], True)
        for reason, count in (self.resets - before).items():
            log.warning("%s: reset %d circuits, because %s", address, count, reason)

    async def _ask(
        self, cases: dict[Address, Case], strays: set[Address], background: trio.Nursery
    ) -> None:
        """It takes from `cases` those that it decides, and from `strays` those that it resets."""
        for number, seconds in enumerate(ROUNDS):
            end = trio.current_time() + seconds
            findings, ended = await hold_round(self._driver, list(cases.values()), number)
            self._give_up([cases.pop(Address(*it.question.client)) for it in ended], background)
            for start in range(0, len(findings), MAX_SOCKETS):
                await self._resume(batch := findings[start : start + MAX_SOCKETS], background)
                for finding in batch:
                    del cases[Address(*finding.tcp.client)]
            if not cases:
                return
            if number + 1 == _PROMPT_ROUNDS:
                await self._driver.shield(self._listener.tcp, [*{it.port for it in cases}])
                self.reset_strays([client for client in strays if client not in cases])
                strays.intersection_update(cases)
                log.info("%s: %d clients have yet to answer", self._driver.address, len(cases))
            await trio.sleep_until(end)

    def _give_up(self, cases: list[Case], background: trio.Nursery) -> None:
        """Their write circuits are reset too, so that the IOCs do not keep them."""
        self.resets.update(str(case.reason) for case in cases if case.reason is not Reason.GONE)
        replicas = [case.known for case in cases if isinstance(case.known, Replica)]
        writers = [writer for replica in replicas for writer in replica.writers.values()]
        orphans = [replace(case_of(it, it.ledger()), ledger=None) for it in writers]
        if orphans:
            background.start_soon(self._ask_iocs, dict.fromkeys(orphans), background)

    async def _resume(self, findings: list[Finding], background: trio.Nursery) -> None:
        sockets, batch = await self._driver.rebuild([each.tcp for each in findings]), []
        writers: dict[Case, ReturningWriter | None] = {}
        for (case, verdict, tcp, more, output), sock in zip(findings, sockets, strict=True):
            if isinstance(sock, str):
                log.warning("client %s: cannot resume its circuit: %s", Address(*tcp.client), sock)
                self._give_up([replace(case, reason=Reason.FAILED)], background)
                continue
            replica = case.known
            assert isinstance(replica, Replica)
            state = replica.state_at(verdict.end)
            state = replace(
                state,
                unparsed_input=state.unparsed_input + more,
                unsent_output=output + state.unsent_output,
            )
            resumption = self._resumer.resume(sock, self._listener.address, state)
            client = resumption.client
            client.repeated_input = len(state.unparsed_input)
            batch.append(Activation(resumption, tcp, has_input=bool(more or state.waiting)))
            for it in replica.writers.values():
                writers[case_of(it, it.ledger())] = ReturningWriter(
                    self._writers, batch[-1], it.state
                )
            self.resumed += 1
            if verdict.awaits_input:
                background.start_soon(self._await_client, client)
        background.start_soon(self._activate, batch)
        if writers:
            background.start_soon(self._ask_iocs, writers, background)
        self._probation.begin([each.client for each in batch], background)

    async def _activate(self, batch: list[Activation]) -> None:
        if failed := await activate(batch, self._driver):
            self.resumed -= failed
            self.resets[str(Reason.FAILED)] += failed

    async def _ask_iocs(
        self, cases: dict[Case, ReturningWriter | None], background: trio.Nursery
    ) -> None:
        """Resumes the write circuits of the clients that go on, and resets the others."""

        def lose(case: Case, why: str) -> None:
            assert isinstance(case.known, WriterReplica)
            if writer := cases.pop(case):
                writer.lose(why, case.known.may_lack_output)

        driver, failure = self._ioc_driver, ""
        try:
            for number, seconds in enumerate(ROUNDS):
                if not (cases and driver):
                    break
                end = trio.current_time() + seconds
                findings, ended = await hold_round(driver, list(cases), number)
                for case in ended:
                    lose(
                        case,
                        "the IOC has closed it"
                        if case.reason is Reason.GONE
                        else "bytes are missing",
                    )
                batch = [self._prepare(cases.pop(it.case), it, background) for it in findings]
                await release(await rebuild(batch, driver), driver)
                await trio.sleep_until(end if cases else 0)
        except DriverError as error:
            failure = str(error)
        for case in list(cases):
            lose(case, failure or "the IOC did not answer")

    def _prepare(
        self, writer: ReturningWriter | None, finding: Finding, background: trio.Nursery
    ) -> tuple[ReturningWriter, TcpState]:
        assert writer is not None
        more, output = finding.input, finding.output
        writer.state = replace(writer.state, unparsed_input=more, unsent_output=output)
        if finding.verdict.awaits_input:
            writer.on_adopted = lambda it: background.start_soon(self._await_ioc, len(more), it)
        return writer, finding.tcp

    async def _await_client(self, client: ClientCircuit) -> None:
        if not await self._gets_more(client, client.repeated_input):
            self.resumed -= 1
            self.resets[str(Reason.INPUT)] += 1
            log.warning("%s: resetting its circuit, because %s", client, Reason.INPUT)
            client.reset(Reason.INPUT)

    async def _await_ioc(self, known: int, circuit: WriteCircuit) -> None:
        if not await self._gets_more(circuit, known):
            circuit.drop("replies were lost with the other node")

    async def _gets_more(self, stream: Stream, known: int) -> bool:
        """Whether the peer sends the input again that this node lacks."""

        def has_come() -> bool:
            if stream.closed or stream.received > known:
                return True
            with contextlib.suppress(OSError):
                return stream.sock.recv(1, socket.MSG_PEEK) is not None
            return False

        return await until(has_come, _INPUT_PATIENCE * self._silence, self._silence / 3)
