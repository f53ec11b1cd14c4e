"""Serves the worker's Unix socket, on which `rmtctl` asks what it is doing."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import trio

from cagw.gateway.admin.busiest import Survey
from cagw.gateway.loop.meters import Meters
from cagw.rmt.ipc import local
from cagw.rmt.ipc.local import Connection, LinkError
from cagw.rmt.ipc.messages import ActivityReply, Inquiry, Outcome

log = logging.getLogger(__name__)

# Each that is under way costs the relay something.
MAX_INQUIRIES = 4
_MAX_CONNECTIONS = 16
_GREETING_SECONDS = 5.0


async def serve_inquiries(
    node: str, run_dir: Path, meters: Meters, new_survey: Callable[[int], Survey]
) -> None:
    with ExitStack() as stack:
        try:
            listener = stack.enter_context(local.listen(run_dir, local.WORKER_SOCKET))
        except OSError as error:
            log.warning("rmtctl top will not work: cannot write %s: %s", run_dir, error.strerror)
            return
        await local.serve(
            listener, partial(_answer, node, run_dir, meters, new_survey), _MAX_CONNECTIONS
        )


async def _answer(
    node: str,
    run_dir: Path,
    meters: Meters,
    new_survey: Callable[[int], Survey],
    connection: Connection,
) -> None:
    with connection, suppress(OSError, trio.TooSlowError):
        try:
            with trio.fail_after(_GREETING_SECONDS):
                inquiry = await connection.receive()
            connection.check_peer(run_dir)
            if not isinstance(inquiry, Inquiry):
                raise LinkError("the worker answers only inquiries")
            if inquiry.node != node:
                raise LinkError(f"this is the worker of node {node}; check --node and run_dir")
            if inquiry.rows and len(meters.samples) >= MAX_INQUIRIES:
                raise LinkError(f"{MAX_INQUIRIES} others are watching the worker; try again later")
        except LinkError as error:
            connection.send(Outcome(ok=False, text=str(error)))
            return
        activity = await new_survey(inquiry.rows).run(inquiry.seconds * bool(inquiry.rows))
        connection.send_parcel(ActivityReply(activity=activity))
