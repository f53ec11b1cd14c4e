"""What the worker asks of `rmt-driver`, which has the privileges."""

import socket
from collections.abc import Iterable, Sequence
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import TypeVar

from cagw.rmt.ipc import local
from cagw.rmt.ipc.circuit_messages import Orphans, Probe, Probed, Repair, Repaired, RepairStep
from cagw.rmt.ipc.local import LinkError
from cagw.rmt.ipc.messages import Message, Outcome
from cagw.rmt.ipc.tcp_state import Answer, Question, TcpState

_Reply = TypeVar("_Reply")
# The driver sends so much of what is in flight again, and leaves the rest to the socket.
_REPEATED_BYTES = 128 * 1024


class DriverError(Exception):
    pass


class DriverLink:
    """Where a result has a text in the place of a socket or a state, that is why it failed."""

    def __init__(self, run_dir: Path, address: str) -> None:
        self.address = address
        self._run_dir = run_dir

    def reset(self, peers: Iterable[tuple[str, int]], and_mirrored: bool = False) -> None:
        clients = [(IPv4Address(host), port) for host, port in peers]
        orphans = Orphans(
            address=IPv4Address(self.address), clients=clients, and_mirrored=and_mirrored
        )
        try:
            with local.connect(self._run_dir, local.DRIVER_SOCKET) as connection:
                connection.send_parcel(orphans)
        except (OSError, LinkError) as error:
            raise DriverError(f"rmt-driver: {error}") from None

    async def why_no_repair(self) -> str:
        return (await self._ask("check"))[0].errors[0]

    async def capture(self, sockets: Sequence[socket.socket]) -> list[TcpState | str]:
        answer, _ = await self._ask("capture", sockets)
        states = iter(answer.states)
        return [error or next(states) for error in answer.errors]

    async def rebuild(self, states: Sequence[TcpState]) -> list[socket.socket | str]:
        answer, made = await self._ask("rebuild", (), states)
        sockets = iter(made)
        return [error or next(sockets, "too many open files") for error in answer.errors]

    async def release(
        self, sockets: Sequence[socket.socket], states: Sequence[TcpState]
    ) -> Sequence[str]:
        short = [replace(it, in_flight=it.in_flight[:_REPEATED_BYTES]) for it in states]
        return (await self._ask("release", sockets, short))[0].errors

    async def shield(self, listener: socket.socket, ports: Sequence[int] = ()) -> None:
        if error := (await self._ask("shield", [listener], ports=ports))[0].errors[0]:
            raise DriverError(f"rmt-driver: {error}")

    async def purge(self) -> None:
        await self._ask("purge")

    async def probe(
        self,
        questions: Sequence[Question],
        seconds: float,
        resets: Sequence[tuple[Question, int]] = (),
        is_first_round: bool = False,
    ) -> Sequence[Answer | None]:
        address = IPv4Address(self.address)
        request = Probe(
            address=address,
            questions=questions,
            seconds=seconds,
            resets=resets,
            is_first_round=is_first_round,
        )
        return (await self._exchange(request, (), Probed))[0].answers

    async def _ask(
        self,
        step: RepairStep,
        sockets: Sequence[socket.socket] = (),
        states: Sequence[TcpState] = (),
        ports: Sequence[int] = (),
    ) -> tuple[Repaired, list[socket.socket]]:
        request = Repair(step=step, address=IPv4Address(self.address), states=states, ports=ports)
        answer, made = await self._exchange(request, sockets, Repaired)
        if len(answer.errors) < len(sockets):
            raise DriverError("rmt-driver: it has too many open files")
        return answer, made

    async def _exchange(
        self, request: Message, sockets: Sequence[socket.socket], kind: type[_Reply]
    ) -> tuple[_Reply, list[socket.socket]]:
        try:
            with local.connect(self._run_dir, local.DRIVER_SOCKET) as connection:
                connection.send_parcel(request, sockets)
                answer, made = await connection.receive_parcel()
        except (OSError, LinkError) as error:
            raise DriverError(f"rmt-driver: {error}") from None
        if not isinstance(answer, kind):
            raise DriverError(f"rmt-driver: {answer.text if isinstance(answer, Outcome) else '?'}")
        return answer, made
