"""The worker as a node of a pair: it obeys `rmtd`, and reports to it."""

import logging
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import trio

from cagw.ca.dbr import Scalar
from cagw.errors import UserError
from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.admin.status_server import StatusPv
from cagw.gateway.pair.status_pvs import circuit_pvs, driver_pvs, pair_pvs
from cagw.gateway.setup.options import Supervision
from cagw.policy.source import Finding
from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.ipc.follower import Follower
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.messages import Condition, Hello

if TYPE_CHECKING:
    from cagw.gateway.pair.service_circuits import ServiceCircuits

log = logging.getLogger(__name__)


class Membership:
    """Joins the worker to `rmtd`. It decides nothing, and acts only on the current lease."""

    def __init__(
        self,
        supervision: Supervision,
        lease: Lease,
        keeper: PolicyKeeper,
        announce: Callable[[], None],
        add_pvs: Callable[[dict[str, StatusPv]], None],
        service_circuits: "ServiceCircuits | None",
        count_clients: Callable[[], int],
        serve_inquiries: Callable[[], Awaitable[None]],
    ) -> None:
        self._service_circuits = service_circuits
        hello = Hello(node=supervision.node, driver="worker")
        self.follower = Follower(supervision.run_dir, hello, lease, self)
        self.follower.skips_renewals = supervision.skips_renewals
        self._digests = supervision.digests
        self._serve_inquiries = serve_inquiries
        self._lease = lease
        self._keeper = keeper
        self._announce = announce
        self._add_pvs = add_pvs
        self._was_active = False
        self._drivers: set[str] = set()
        add_pvs(pair_pvs(self.follower))
        if service_circuits:
            known = StatusPv(
                "Its partner's circuits", lambda: Scalar(service_circuits.partner_circuits())
            )
            add_pvs({"rmt:partnerCircuits": known})
            self.follower.moves, self.follower.circuits = (
                service_circuits.moves.progress,
                service_circuits.counts,
            )
            service_circuits.moves.on_progress = self.follower.report
        add_pvs(
            circuit_pvs(
                service_circuits.counts
                if service_circuits
                else partial(_unprotected, count_clients)
            )
        )
        self._show_drivers(supervision.drivers)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.follower.run)
            nursery.start_soon(self._serve_inquiries)
            if self._service_circuits:
                nursery.start_soon(self._service_circuits.run)

    async def leave(self) -> None:
        if self._service_circuits:
            await self.follower.await_drain()
            await self._service_circuits.moves.linger()

    def comply(self) -> tuple[Condition, dict[str, Condition]]:
        if self._lease.active != self._was_active:
            self._was_active = not self._was_active
            log.info("answering searches" if self._was_active else "no longer answering searches")
            if self._was_active:
                self._announce()
        if status := self.follower.status:
            self._show_drivers(status.drivers)
        failure = self._keeper.failure
        warnings: tuple[str, ...] = (f"reload failed: {failure[:200]}",) if failure else ()
        # A node that withholds PVs is degraded, so a partner that knows the hosts takes over.
        faults = _first_of(self._keeper.withholding)
        warnings += () if faults else _first_of(self._keeper.unresolved)
        if self._service_circuits:
            if self._service_circuits.follow_lease():
                self._announce()
            warnings += self._service_circuits.warnings()
        return Condition(running=self._was_active, faults=faults, warnings=warnings), {}

    def digests(self) -> dict[str, str]:
        return self._digests | self._keeper.digests

    async def reload(self) -> None:
        await self._keeper.reload()
        if self._keeper.failure:
            raise UserError(self._keeper.failure)

    def partner_differs(self) -> bool:
        status = self.follower.status
        return status is not None and bool(status.partner.differences)

    def _show_drivers(self, names: Iterable[str]) -> None:
        if new := set(names) - self._drivers:
            self._drivers |= new
            self._add_pvs(driver_pvs(self.follower, new))


def _unprotected(count_clients: Callable[[], int]) -> CircuitCounts:
    return CircuitCounts(count_clients(), why_unprotected="there are no service addresses")


def _first_of(findings: list[Finding]) -> tuple[str, ...]:
    """A message to `rmtd` has little room. The log has them all."""
    more = f" (and {len(findings) - 1} more)" if findings[1:] else ""
    return tuple(f"{str(each)[:400]}{more}" for each in findings[:1])
