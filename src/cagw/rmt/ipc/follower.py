"""A driver's end of the link to `rmtd`: it keeps a lease, and reports its condition."""

import logging
import math
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import NoReturn, Protocol

import trio

from cagw import STARTED_NS
from cagw.errors import UserError
from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.move import Progress
from cagw.rmt.ipc import local
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.local import Connection, LinkError
from cagw.rmt.ipc.messages import Condition, Hello, Order, Outcome, Report, Status, Wills

log = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.1
_MAX_ERROR_CHARACTERS = 2000


class Subject(Protocol):
    """What the process does for `rmtd`."""

    def comply(self) -> tuple[Condition, dict[str, Condition]]:
        """Called whenever the lease may have changed. Gives its condition and its parts'."""

    def digests(self) -> dict[str, str]: ...

    async def reload(self) -> None:
        """Raises UserError if it keeps what it had."""


class Follower:
    """The only writer of its `Lease`. When the connection to `rmtd` breaks, the lease ends at once.

    A report names the last order that was taken, and is made after the subject has complied with
    it. When `rmtd` has gone and the subject has let go, the follower tells the partner, which then
    need not wait for silence.

    In a whole pair most orders only renew the lease. With `skips_renewals`, every other one of
    those is taken without a report, which costs more than the order does.
    """

    def __init__(self, run_dir: Path, hello: Hello, lease: Lease, subject: Subject) -> None:
        # The service addresses that this process has put on the host.
        self.addresses: Callable[[], tuple[str, ...]] = tuple
        self.moves: dict[int, Progress] = {}
        self.circuits: Callable[[], CircuitCounts | None] = lambda: None
        self.skips_renewals = False
        self._last_order: Order | None = None
        self._stopping = False
        self._ordered = trio.Event()
        self._run_dir = run_dir
        self._hello = hello
        self._lease = lease
        self._subject = subject
        self._connection: Connection | None = None
        self._status: Status | None = None
        self._wills: Wills | None = None
        self._order = self._reloads_asked = self._reloads_done = 0
        self._reload_error = self._complaint = ""
        self._reload_due = trio.Event()

    @property
    def status(self) -> Status | None:
        """None while `rmtd` is not being heard."""
        return self._status if monotonic() < self._lease.until else None

    def report(self) -> None:
        condition, parts = self._subject.comply()
        if self._connection is not None:
            self._connection.send(
                Report(
                    order=self._order,
                    condition=condition,
                    parts=parts,
                    digests=self._subject.digests(),
                    reloads=self._reloads_done,
                    reload_error=self._reload_error,
                    addresses=self.addresses(),
                    in_use=self._lease.held,
                    moves=self.moves,
                    circuits=self.circuits(),
                    stopping=self._stopping,
                )
            )
        elif self._wills and not (condition.running or self.addresses()):
            _send_will(self._wills, self._hello.driver)
            self._wills = None

    async def await_drain(self) -> None:
        """Say that this process is about to stop, and wait for the circuits to have gone."""
        self._stopping = True
        self.report()
        while not self._lease.may_stop:
            with trio.move_on_after(_RECONNECT_SECONDS):
                await self._ordered.wait()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stay_connected)
            nursery.start_soon(self._reload_when_asked)

    async def _stay_connected(self) -> NoReturn:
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
                self._connection, self._status, self._lease.until = None, None, -math.inf
                self._lease.moves = ()
            self.report()
            await trio.sleep(_RECONNECT_SECONDS)

    async def _obey(self, connection: Connection) -> NoReturn:
        has_skipped = False
        while True:
            remaining = self._lease.until - monotonic()
            with trio.move_on_after(remaining if remaining > 0 else math.inf):
                await connection.wait_readable()
            may_skip = self.skips_renewals and not has_skipped
            # A process that has been busy has a queue of orders, of which only the last stands.
            while message := connection.receive_now():
                if not isinstance(message, Order):
                    raise LinkError(
                        message.text if isinstance(message, Outcome) else "it sent no order"
                    )
                if self._connection is None:
                    log.info("taking orders from rmtd")
                    self._connection, self._complaint = connection, ""
                    # 0 is from a new rmtd. Any other change is a reload that was missed.
                    if not message.reloads:
                        self._reloads_asked = self._reloads_done = 0
                may_skip = may_skip and self._only_renews(message)
                self._take(message)
            if not (has_skipped := may_skip and monotonic() < self._lease.until):
                self.report()

    def _only_renews(self, order: Order) -> bool:
        """A lease that has lapsed is begun again, not renewed."""
        last = self._last_order
        if last is None or monotonic() >= self._lease.until or order.moves or not order.covered:
            return False
        renewal = {"number": order.number, "until": order.until, "status": None, "wills": None}
        return vars(order) == vars(last) | renewal

    def _take(self, order: Order) -> None:
        lease, self._last_order = self._lease, order
        lease.serve, lease.name_partner, lease.until = order.serve, order.partner_fit, order.until
        lease.addresses, lease.partner_addresses = order.addresses, order.partner_addresses
        lease.epoch, lease.moves, lease.stop_allowed = order.epoch, order.moves, order.may_stop
        lease.reach_partner = order.partner_reachable
        lease.tenures, lease.covered = order.tenures, order.covered
        lease.ioc_address, lease.partner_ioc_address = order.ioc_address, order.partner_ioc_address
        self._ordered.set()
        self._ordered = trio.Event()
        self._order, self._status = order.number, order.status or self._status
        self._wills = order.wills or self._wills
        if order.reloads != self._reloads_asked:
            self._reloads_asked = order.reloads
            # The number is the moment of the order, by this host's monotonic clock. A process
            # that has started since then has read the new files already.
            if order.reloads < STARTED_NS:
                self._reloads_done = order.reloads
            else:
                self._reload_due.set()

    async def _reload_when_asked(self) -> NoReturn:
        while True:
            await self._reload_due.wait()
            self._reload_due, asked, error_text = trio.Event(), self._reloads_asked, ""
            try:
                await self._subject.reload()
            except UserError as error:
                error_text = str(error)[:_MAX_ERROR_CHARACTERS]
            self._reloads_done, self._reload_error = asked, error_text
            self.report()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            log.warning(
                "not acting as master until rmtd answers in %s: %s", self._run_dir, complaint
            )


def _send_will(wills: Wills, follower: str) -> None:
    for own, partner, port in wills.routes if follower in wills.datagrams else ():
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((own, 0))
            sock.sendto(wills.datagrams[follower], socket.MSG_DONTWAIT, (partner, port))
