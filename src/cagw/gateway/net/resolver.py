"""Host names, and address lists that hold them, kept up to date.

No name stops a gateway. One that has no address is logged, left out, and looked up again.
"""

import logging
import math
import socket
from collections.abc import Callable, Iterable
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.gateway.net import nsswitch
from cagw.system.host_names import Failure, is_numeric

log = logging.getLogger(__name__)

REFRESH_SECONDS = 30.0
RETRY_SECONDS = 5.0
# The least time between two lookups of a name, however often `refresh_soon` is called.
SOONEST_SECONDS = 1.0
# After `refresh_soon` the lookups stay quick for a while, since DNS may learn of a move late.
HASTE_SECONDS = 30.0
# How long a start or a reload waits for its lookups.
PATIENCE_SECONDS = 5.0
# Each lookup takes one of trio's 40 threads, and keeps it for as long as DNS is silent.
_LOOKUPS_AT_ONCE = 16


_SILENCE = Failure(f"no answer in {PATIENCE_SECONDS:g} s", is_certain=False)


async def resolve(host: str) -> list[str]:
    """trio looks names up in a thread."""
    answers = await trio.socket.getaddrinfo(host, None, socket.AF_INET, socket.SOCK_DGRAM)
    return list(dict.fromkeys(str(answer[4][0]) for answer in answers))


async def resolve_or_refuse(host: str, purpose: str) -> list[str]:
    try:
        return await resolve(host)
    except OSError as error:
        raise UserError(
            f"{purpose}: cannot resolve {host!r}: {error.strerror}; "
            "check the name, or give the address"
        ) from None


async def _look_up(name: str) -> list[str] | Failure:
    try:
        return await resolve(name)
    except OSError as error:
        is_absent = isinstance(error, socket.gaierror) and error.errno in (
            socket.EAI_NONAME,
            socket.EAI_NODATA,
            socket.EAI_ADDRFAMILY,
        )
        cause = error.strerror or str(error)
    if (
        is_absent
        and nsswitch.may_hide_dns_failures()
        and await trio.to_thread.run_sync(nsswitch.dns_fails, name, abandon_on_cancel=True)
    ):
        return Failure("DNS does not answer", is_certain=False)
    return Failure(cause, is_absent)


class HostNames:
    """The addresses of some names. A name that stops resolving keeps its last ones."""

    def __init__(self, purpose: str, names: Iterable[str]) -> None:
        self.addresses: dict[str, list[str]] = {name: [] for name in names}
        self.failures: dict[str, Failure] = {}
        # Called by `run` when either of those has changed.
        self.on_change: Callable[[], None] = lambda: None
        self.purpose = purpose
        self._asked_at: dict[str, float] = {}
        self._hasty_until = -math.inf
        self._hurried = trio.Event()
        self._lookups = trio.CapacityLimiter(_LOOKUPS_AT_ONCE)

    async def look_up(self) -> None:
        """Look every name up once. The caller reports the `failures`."""
        waiting = set(self.addresses)

        async def ask(name: str) -> None:
            self._note(name, await self._ask(name))
            waiting.remove(name)
            # Patience runs out only when no answer at all comes, so a long list is not cut short.
            if name not in self.failures or self.failures[name].is_certain:
                patience.deadline = trio.current_time() + PATIENCE_SECONDS

        with trio.move_on_after(PATIENCE_SECONDS) as patience:
            async with trio.open_nursery() as nursery:
                for name in self.addresses:
                    nursery.start_soon(ask, name)
        for name in waiting:
            self._note(name, _SILENCE)

    def refresh_soon(self) -> None:
        """There is reason to think that a host has moved. It is cheap to call this often."""
        if self.addresses:
            self._hasty_until = trio.current_time() + HASTE_SECONDS
            self._hurried.set()
            self._hurried = trio.Event()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            for name in self.addresses:
                nursery.start_soon(self._follow, name)
            await trio.sleep_forever()
        raise AssertionError

    async def _follow(self, name: str) -> None:
        while True:
            while (due := self._due(name)) > trio.current_time():
                with trio.move_on_at(due):
                    await self._hurried.wait()
            before = self.addresses[name], self.failures.get(name)
            self._note(name, await self._ask(name))
            failure = self.failures.get(name)
            if failure and not before[1]:
                text = "%s: %s; trying again every %g s"
                log.warning(text, self.purpose, failure.describe(name), RETRY_SECONDS)
            elif before[1] and not failure:
                log.info("%s: %a resolves to %s", self.purpose, name, self.addresses[name][0])
            if (self.addresses[name], failure) != before:
                self.on_change()

    def _due(self, name: str) -> float:
        last = self._asked_at.get(name, -math.inf)
        if trio.current_time() < self._hasty_until:
            return last + SOONEST_SECONDS
        return last + (RETRY_SECONDS if name in self.failures else REFRESH_SECONDS)

    async def _ask(self, name: str) -> list[str] | Failure:
        async with self._lookups:
            outcome = await _look_up(name)
        self._asked_at[name] = trio.current_time()
        return outcome

    def _note(self, name: str, outcome: list[str] | Failure) -> None:
        if isinstance(outcome, Failure):
            self.failures[name] = outcome
        else:
            self.failures.pop(name, None)
            # Round-robin DNS gives the same addresses in another order, which is no change.
            if set(outcome) != set(self.addresses[name]):
                self.addresses[name] = outcome


class AddressList:
    """The addresses that a list stands for: those given, those of its names, and automatic ones."""

    def __init__(
        self,
        purpose: str,
        entries: Iterable[Address],
        automatic: Callable[[], Iterable[Address]] = tuple,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.addresses: tuple[Address, ...] = ()
        self.hosts: frozenset[str] = frozenset()
        self._entries = tuple(entries)
        self._automatic = automatic
        self.on_change = on_change
        self.names = HostNames(
            purpose, (it.host for it in self._entries if not is_numeric(it.host))
        )
        self.names.on_change = self._update
        self._update()

    async def look_up(self) -> list[str]:
        """Look the names up once, before `run`. Returns a warning for each that has no address."""
        await self.names.look_up()
        self._update()
        return [
            f"{self.names.purpose}: {failure.describe(name)}; it is left out until it resolves"
            for name, failure in sorted(self.names.failures.items())
        ]

    def refresh_soon(self) -> None:
        """Look the names up again now, and every second for a while. It is cheap to call often."""
        self.names.refresh_soon()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.names.run)
            while True:  # interfaces come and go
                await trio.sleep(RETRY_SECONDS)
                self._update()
        raise AssertionError

    def _update(self) -> None:
        listed = [
            Address(host, entry.port)
            for entry in self._entries
            for host in self.names.addresses.get(entry.host, [entry.host])
        ]
        try:
            addresses = tuple(dict.fromkeys([*listed, *self._automatic()]))
        except OSError as error:
            log.warning("%s: cannot list the interfaces: %s", self.names.purpose, error.strerror)
            return
        if addresses != self.addresses:
            self.addresses = addresses
            self.hosts = frozenset(address.host for address in addresses)
            self.on_change()
