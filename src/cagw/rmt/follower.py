"""A driver's end of the link to `rmtd`: it keeps a lease, and reports its condition."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from cagw.rmt import local
from cagw.rmt.lease import Lease
from cagw.rmt.local import Connection, LinkError
from cagw.rmt.messages import Condition, Hello, Order, Outcome, Report

log = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.1


class Follower:
    """`comply` is called whenever the lease may have changed, a lapse included."""

    def __init__(
        self, run_dir: Path, hello: Hello, lease: Lease, comply: Callable[[], Condition]
    ) -> None:
        self._run_dir = run_dir
        self._hello = hello
        self._lease = lease
        self._comply = comply
        self._connection: Connection | None = None
        self._order = 0
        self._complaint = ""

    def report(self) -> None:
        condition = self._comply()
        if self._connection is not None:
            self._connection.send(Report(order=self._order, condition=condition))

    async def run(self) -> NoReturn:
        while True:
            try:
                with local.connect(self._run_dir) as connection:
                    connection.send(self._hello)
                    await self._obey(connection)
            except (OSError, LinkError) as error:
                complaint = error.strerror if isinstance(error, OSError) else str(error)
                if not self._complaint or isinstance(error, LinkError | PermissionError):
                    self._complain(complaint or "")
            finally:
                self._connection, self._lease.until = None, -math.inf
            self.report()
            await trio.sleep(_RECONNECT_SECONDS)

    async def _obey(self, connection: Connection) -> NoReturn:
        lease = self._lease
        while True:
            with trio.move_on_after(
                max(lease.until - monotonic(), 0) if lease.active else math.inf
            ):
                message = await connection.receive()
                if not isinstance(message, Order):
                    raise LinkError(message.text if isinstance(message, Outcome) else "no order")
                if self._connection is None:
                    log.info("taking orders from rmtd")
                self._connection, self._order, self._complaint = connection, message.number, ""
                lease.serve, lease.name_partner = message.serve, message.partner_fit
                lease.until = message.until
            self.report()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            log.warning("silent until rmtd answers in %s: %s", self._run_dir, complaint)
