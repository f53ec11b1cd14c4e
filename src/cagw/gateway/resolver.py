"""Address lists whose host names, and whose automatic part, are kept up to date."""

import logging
import socket
from collections.abc import Callable, Iterable
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.host_names import is_numeric

log = logging.getLogger(__name__)

REFRESH_SECONDS = 30.0
RETRY_SECONDS = 5.0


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


class AddressList:
    """A name that stops resolving keeps its last addresses."""

    def __init__(
        self,
        purpose: str,
        entries: Iterable[Address],
        automatic: Callable[[], Iterable[Address]] = tuple,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.addresses: tuple[Address, ...] = ()
        self.hosts: frozenset[str] = frozenset()
        self._purpose = purpose
        self._entries = tuple(entries)
        self._automatic = automatic
        self.on_change = on_change
        self.resolved = {
            each.host: list[str]() for each in self._entries if not is_numeric(each.host)
        }
        self._update()

    async def require_all(self) -> None:
        for name in self.resolved:
            self.resolved[name] = await resolve_or_refuse(name, self._purpose)
        self._update()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            for name in self.resolved:
                nursery.start_soon(self._follow, name)
            while True:
                await trio.sleep(RETRY_SECONDS)
                self._update()
        raise AssertionError

    async def _follow(self, name: str) -> None:
        failing = False
        while True:
            try:
                addresses = await resolve(name)
            except OSError as error:
                if not failing:
                    log.warning(
                        "%s: cannot resolve %r: %s; trying again every %g s",
                        self._purpose,
                        name,
                        error.strerror,
                        RETRY_SECONDS,
                    )
                failing = True
            else:
                failing, has_moved = False, addresses != self.resolved[name]
                self.resolved[name] = addresses
                self._update(has_moved)
            await trio.sleep(RETRY_SECONDS if failing else REFRESH_SECONDS)

    def _update(self, has_moved: bool = False) -> None:
        listed = [
            Address(host, entry.port)
            for entry in self._entries
            for host in self.resolved.get(entry.host, [entry.host])
        ]
        try:
            addresses = tuple(dict.fromkeys([*listed, *self._automatic()]))
        except OSError as error:
            log.warning("%s: cannot list the interfaces: %s", self._purpose, error.strerror)
            return
        if has_moved or addresses != self.addresses:
            self.addresses = addresses
            self.hosts = frozenset(address.host for address in addresses)
            self.on_change()
