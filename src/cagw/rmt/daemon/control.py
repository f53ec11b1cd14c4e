"""Serves the Unix socket of `rmtd`: drivers that attach, and `rmtctl`."""

import logging
import socket
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from cagw.rmt.core.machine import SERVING
from cagw.rmt.daemon.draining import drain, undrain
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.rmt.daemon.wiring import Wiring
from cagw.rmt.health.monitors import ProcessMonitor
from cagw.rmt.ipc import local
from cagw.rmt.ipc.local import Connection, LinkError
from cagw.rmt.ipc.messages import EventsReply, Hello, Message, Outcome, Query, Report, StatusReply

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
_GREETING_SECONDS = 5.0


class Control:
    """Admits one process for each driver's name. A query gets one answer, when its work is done."""

    def __init__(self, run_dir: Path, supervisor: Supervisor, wiring: Wiring) -> None:
        self._run_dir = run_dir
        self._supervisor = supervisor
        self._node = supervisor.node
        self._wiring = wiring

    async def serve(self, listener: socket.socket) -> NoReturn:
        await local.serve(listener, self._converse, MAX_CONNECTIONS)

    async def _converse(self, connection: Connection) -> None:
        with connection:
            try:
                # Read before refusing: a socket closed with input unread loses the refusal too.
                with trio.fail_after(_GREETING_SECONDS):
                    message = await connection.receive()
                connection.check_peer(self._run_dir)
                if not isinstance(message, Hello | Query):
                    raise LinkError("it began with neither a greeting nor a query")
                if message.node != self._node.watch.node:
                    raise LinkError(
                        f"this is the rmtd of node {self._node.watch.node}, not {message.node!a}; "
                        "check --node and run_dir"
                    )
                if isinstance(message, Hello):
                    await self._hear_driver(connection, message.driver)
                else:
                    connection.send(await self._answer(message))
            except LinkError as error:
                log.warning("refused a local connection: %s", error)
                connection.send(Outcome(ok=False, text=str(error)))
            except trio.TooSlowError:
                log.warning("refused a local connection: it said nothing")

    async def _hear_driver(self, connection: Connection, name: str) -> None:
        supervisor = self._supervisor
        monitor = next((each for each in supervisor.monitors if each.name == name), None)
        if not isinstance(monitor, ProcessMonitor):
            raise LinkError(
                f"rmtd's configuration calls for no {name!a}; give both the same --config"
            )
        if monitor.connection is not None:
            raise LinkError(f"another {name} is already running for this node; stop one of them")
        monitor.attach(connection)
        try:
            seen = None
            while isinstance(report := await connection.receive(), Report):
                monitor.on_report(report, monotonic())
                news = report.addresses, report.in_use, report.moves, report.stopping
                if seen != (seen := (monitor.conditions(monotonic()), news)):
                    supervisor.step()
        except LinkError as error:
            log.info("%s has left: %s", name, error)
        finally:
            monitor.attach(None)
        supervisor.step()

    async def _answer(self, query: Query) -> Message:
        match command := query.command:
            case "status":
                return StatusReply(status=self._supervisor.status())
            case "events":
                return EventsReply(events=self._supervisor.events.recent())
            case "failover":
                return await self._fail_over()
            case "drain":
                return await drain(self._supervisor, query.force)
            case "undrain":
                return await undrain(self._supervisor)
            case "reload":
                return await self._wiring.reload()
            case "pause" | "resume":
                return await self._set_paused(command == "pause")

    async def _fail_over(self) -> Outcome:
        node, supervisor = self._node, self._supervisor
        was_master = node.state in SERVING
        if refusal := node.command_failover(monotonic()):
            fault = self._fault(is_own=not was_master)
            cause, _, remedy = refusal.partition("; ")
            text = f"failover refused: {cause}{fault and f' ({fault})'}; {remedy}"
            return Outcome(ok=False, text=text)
        earlier_fault = self._fault(is_own=was_master)
        supervisor.step()
        await supervisor.until(lambda: not node.failover_pending(monotonic()))
        if (node.state in SERVING) == was_master:
            reason = node.reason if was_master else "the partner did not hand over"
            return Outcome(ok=False, text=f"failover failed: {reason}; see `rmtctl events`")
        master = node.watch.partner_name if was_master else node.watch.node
        if (fault := self._fault(is_own=was_master)) not in ("", earlier_fault):
            text = (
                f"{master} is now master, but the old master may not have stopped: {fault}; "
                "check it with `rmtctl status` there"
            )
            return Outcome(ok=False, text=text)
        return Outcome(ok=True, text=f"{master} is now master")

    def _fault(self, is_own: bool) -> str:
        view = self._node.checkup if is_own else self._node.watch.standing(monotonic())
        return view.fault if view else ""

    async def _set_paused(self, paused: bool) -> Outcome:
        node, supervisor = self._node, self._supervisor
        text = f"automatic failover is {'paused' if paused else 'enabled'}"
        supervisor.events.add("operator", text)
        node.set_paused(paused)
        supervisor.step()
        with trio.move_on_after(node.timing.silence):
            await supervisor.until(lambda: node.partner_knows_of_pause(monotonic()))
            return Outcome(ok=True, text=f"{text} on both nodes")
        return Outcome(ok=True, text=f"{text} here, and will be on the partner once it is heard")
