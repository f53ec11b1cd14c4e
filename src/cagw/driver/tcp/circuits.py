"""Does for the worker what needs privilege: it moves and resets circuits on service addresses."""

import logging
import socket
import struct
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.driver.builtin.addresses import AddressKeeper
from cagw.driver.tcp import probes, resets, tcp_repair
from cagw.driver.tcp.conntrack import Conntrack
from cagw.driver.tcp.mirror import Mirror
from cagw.driver.tcp.neighbours import drop_waiting_packets
from cagw.driver.tcp.socket_keeper import SocketKeeper
from cagw.rmt.ipc import local
from cagw.rmt.ipc.circuit_messages import Forget, Keep, Orphans, Probe, Probed, Repair, Repaired
from cagw.rmt.ipc.local import Connection, LinkError
from cagw.rmt.ipc.messages import Outcome
from cagw.rmt.ipc.tcp_state import Ends, Question, TcpState, ends_of

log = logging.getLogger(__name__)

_WAIT_SECONDS = 10.0
_MAX_TASKS = 256
_SOCKETS_PER_TURN = 25
_CHECK_SECONDS = 5.0


def why_no_repair() -> str:
    try:
        tcp_repair.check()
    except OSError as error:
        return f"this host has no TCP repair ({error.strerror}), so a move closes its circuits"
    return ""


class CircuitService:
    """Serves the worker's requests, for circuits on the floating addresses and no others.

    A socket is captured only after its address has left this host, and is released only after the
    address has come. A request waits for that.
    """

    def __init__(self, keeper: AddressKeeper, mirror: Mirror, run_dir: Path, port: int) -> None:
        self._keeper = keeper
        self._mirror = mirror
        self._run_dir = run_dir
        self._port = port
        self._conntrack = Conntrack()

    async def check_host(self, public: str) -> NoReturn:
        """Warns of what would cost circuits in a move. A firewall may be set up at any time."""
        no_repair = why_no_repair()
        while True:
            complaint = self._conntrack.complaint
            self._conntrack.check(Address(public, self._port))
            self._keeper.warn("circuits", no_repair, complaint or self._conntrack.complaint)
            await trio.sleep(_CHECK_SECONDS)

    async def serve(self, listener: socket.socket) -> NoReturn:
        await local.serve(listener, self._converse, _MAX_TASKS)

    async def _converse(self, connection: Connection) -> None:
        with connection:
            try:
                await self._obey(connection)
            except (LinkError, OSError, trio.TooSlowError) as error:
                text = str(error) or "the address did not move in time"
                log.warning("cannot do what the worker asks: %s", text)
                connection.send(Outcome(ok=False, text=text))

    async def _obey(self, connection: Connection) -> None:
        connection.check_peer(self._run_dir)
        with trio.fail_after(_WAIT_SECONDS):
            message, sockets = await connection.receive_parcel()
        if isinstance(message, Keep | Forget):
            await SocketKeeper(self._keeper, self._conntrack, self._port).run(
                connection, message, sockets
            )
            return
        with ExitStack() as stack, trio.fail_after(_WAIT_SECONDS):
            for sock in sockets:
                stack.enter_context(sock)
            if not isinstance(message, Orphans | Repair | Probe):
                raise LinkError("it named no circuits")
            server = Address(str(message.address), self._port)
            if not self._keeper.knows(server.host):
                raise LinkError(f"{server.host} is not a service address")
            if isinstance(message, Repair):
                answer, made = await self._repair(message, server, sockets, stack)
                connection.send_parcel(answer, made)
                self._conntrack.forget(ends_of(server, state) for state in answer.states)
                return
            await self._keeper.await_address(server.host)
            if isinstance(message, Probe):
                connection.send_parcel(await self._probe(message, server))
                return
        connection.close()
        clients = [Address(str(host), port) for host, port in message.clients]
        if message.and_mirrored:
            clients = [*{*clients, *(self._mirror.peers(server) - resets.alive(server))}]
        await resets.reset(server, clients, self._keeper, self._conntrack)

    async def _probe(self, request: Probe, server: Address) -> Probed:
        questions = request.questions
        asked = [*questions, *(question for question, _ in request.resets)]
        self._conntrack.admit_briefly([self._ends(server, each) for each in asked])
        self._keeper.announce(server.host)
        with packets.raw_socket() as raw:
            prober = probes.Prober(server, raw, self._mirror, request.is_first_round)
            for question, expected in request.resets:
                prober.reset(question, expected)
            has_rival = False
            if any(each.sent_to is not None and each.clock is None for each in questions):
                has_rival = await probes.has_rival(self._keeper.device_of(server.host), server.host)
            answers = await prober.ask(questions, request.seconds)
        return Probed(answers=[each and replace(each, has_rival=has_rival) for each in answers])

    async def _repair(
        self, request: Repair, server: Address, sockets: list[socket.socket], stack: ExitStack
    ) -> tuple[Repaired, list[socket.socket]]:
        if request.step == "check":
            return Repaired(errors=[why_no_repair()]), []
        if request.step == "purge":
            await trio.to_thread.run_sync(drop_waiting_packets)
            return Repaired(), []
        if request.step in ("capture", "release"):
            await self._keeper.await_address(server.host, is_held=request.step == "release")
        errors: list[str] = []
        states: list[TcpState] = []
        made: list[socket.socket] = []
        for each in request.states[: local.MAX_SOCKETS] if request.step == "rebuild" else sockets:
            if len(errors) % _SOCKETS_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
            try:
                if isinstance(each, TcpState):
                    made.append(
                        stack.enter_context(tcp_repair.rebuild(self._ends(server, each).own, each))
                    )
                elif not self._is_own(server, Address(*each.getsockname())):
                    raise OSError(0, f"it is not a circuit of {server}")
                elif request.step == "capture":
                    states.append(tcp_repair.capture(each))
                elif request.step == "shield":
                    tcp_repair.shield(each, request.ports)
                else:
                    tcp_repair.release(each)
                errors.append("")
            except (OSError, struct.error) as error:
                errors.append(getattr(error, "strerror", None) or str(error))
        if request.step == "rebuild":
            outcomes = zip(request.states, errors, strict=False)
            self._conntrack.admit(ends_of(server, it) for it, error in outcomes if not error)
        if request.step == "release":
            self._keeper.announce(server.host)
            with packets.raw_socket() as raw:
                for state in request.states[: len(sockets)]:
                    with suppress(OSError, struct.error, ValueError):
                        for packet in packets.wakening(self._ends(server, state).own, state):
                            raw.sendto(packet, (state.client[0], 0))
        return Repaired(errors=errors, states=states), made

    def _is_own(self, server: Address, end: Address) -> bool:
        return end.host == server.host and self._keeper.may_have_circuit(end, self._port)

    def _ends(self, server: Address, circuit: TcpState | Question) -> Ends:
        if not self._is_own(server, (ends := ends_of(server, circuit)).own):
            raise OSError(0, f"{ends.own} is not the end of a circuit")
        return ends
