"""Serves the Unix socket of `rmtd`: drivers that attach, and `rmtctl`."""

import logging
import socket
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from cagw.rmt.drivers import ProcessDriver
from cagw.rmt.local import Connection, LinkError
from cagw.rmt.machine import SERVING
from cagw.rmt.messages import Hello, Outcome, Query, Report, StatusReply
from cagw.rmt.supervisor import Supervisor

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
_GREETING_SECONDS = 5.0


async def serve_control(listener: socket.socket, run_dir: Path, supervisor: Supervisor) -> NoReturn:
    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, _ = listener.accept()
            except OSError:
                await trio.sleep(0.1)
                continue
            if len(nursery.child_tasks) < MAX_CONNECTIONS:
                nursery.start_soon(_serve, Connection(sock), run_dir, supervisor)
            else:
                sock.close()
    raise AssertionError


async def _serve(connection: Connection, run_dir: Path, supervisor: Supervisor) -> None:
    with connection:
        try:
            # Read before refusing: a socket closed with input unread loses the refusal too.
            with trio.fail_after(_GREETING_SECONDS):
                message = await connection.receive()
            connection.check_peer(run_dir)
            if not isinstance(message, Hello | Query):
                raise LinkError("it began with neither a greeting nor a query")
            if message.node != supervisor.name:
                raise LinkError(
                    f"this is the rmtd of node {supervisor.name}, not {message.node!a}; "
                    "check --node and run_dir"
                )
            if isinstance(message, Hello):
                await _serve_driver(connection, message.driver, supervisor)
            elif message.command == "status":
                connection.send(StatusReply(status=supervisor.status()))
            else:
                connection.send(await _fail_over(supervisor))
        except LinkError as error:
            log.warning("refused a local connection: %s", error)
            connection.send(Outcome(ok=False, text=str(error)))
        except trio.TooSlowError:
            log.warning("refused a local connection: it said nothing")


async def _serve_driver(connection: Connection, name: str, supervisor: Supervisor) -> None:
    driver = next((each for each in supervisor.drivers if each.name == name), None)
    if not isinstance(driver, ProcessDriver):
        raise LinkError(f"there is no driver named {name!a}")
    if driver.connection is not None:
        raise LinkError(f"another {name} is already running for this node")
    driver.attach(connection)
    try:
        condition = None
        while isinstance(report := await connection.receive(), Report):
            driver.on_report(report, monotonic())
            if condition != (condition := driver.condition(monotonic())):
                supervisor.step()
    except LinkError as error:
        log.info("%s has left: %s", name, error)
    finally:
        driver.attach(None)
    supervisor.step()


async def _fail_over(supervisor: Supervisor) -> Outcome:
    node = supervisor.node
    was_master = node.state in SERVING
    if refusal := node.command_failover(monotonic()):
        successor = node.watch.standing(monotonic()) if was_master else node.checkup
        fault = f" ({successor.fault})" if successor and successor.fault else ""
        return Outcome(ok=False, text=f"failover refused: {refusal}{fault}")
    supervisor.step()
    await supervisor.until(lambda: not node.failover_pending(monotonic()))
    if (node.state in SERVING) == was_master:
        reason = node.reason if was_master else "the partner did not hand over"
        return Outcome(ok=False, text=f"failover failed: {reason}")
    master = supervisor.partner_name if was_master else supervisor.name
    return Outcome(ok=True, text=f"{master} is now master")
