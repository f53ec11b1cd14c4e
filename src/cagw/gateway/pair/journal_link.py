"""Sends this worker's journal to its partner, and receives the partner's."""

import contextlib
import logging
import math
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

import trio

from cagw.gateway.options import Service
from cagw.gateway.pair.journal import Circuit, Entry, entries
from cagw.gateway.pair.partner_link import Link
from cagw.gateway.pair.partner_port import BROKEN, calling, connect

log = logging.getLogger(__name__)

JOURNAL = b"journal"
_TRY_PRIVATE_EVERY = 2.0


class JournalSender:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._open: set[Circuit] = set()
        # What the partner has not been told. None while there is no link.
        self._changes: dict[Circuit, bool] | None = None
        self._changed = trio.Event()

    def note(self, circuit: Circuit, is_open: bool) -> None:
        (self._open.add if is_open else self._open.discard)(circuit)
        if self._changes is not None:
            self._changes[circuit] = is_open
            self._changed.set()

    async def run(self) -> NoReturn:
        while True:
            for path in range(len(self._service.paths)):
                with contextlib.suppress(*BROKEN):
                    await self._use(path)
                    break
            else:
                await trio.sleep(self._service.silence / 3)

    async def _use(self, path: int) -> None:
        """Returns when a better path works again."""
        service = self._service
        async with calling(service, await connect(service, path, service.silence), JOURNAL) as link:
            await link.send(Entry(fresh=True).model_dump_json().encode())
            async with trio.open_nursery() as nursery:
                if path:
                    nursery.start_soon(self._await_private, nursery.cancel_scope)
                with contextlib.suppress(*BROKEN):
                    await self._tell(link)
                await trio.sleep(service.silence / 10)
                nursery.cancel_scope.cancel()

    async def _tell(self, link: Link) -> NoReturn:
        self._changes = dict.fromkeys(self._open, True)
        try:
            while True:
                changes, self._changes, self._changed = self._changes, {}, trio.Event()
                for entry in entries(changes):
                    await link.send(entry.model_dump_json().encode())
                with trio.move_on_after(self._service.silence / 3):
                    await self._changed.wait()
        finally:
            self._changes = None

    async def _await_private(self, using_public: trio.CancelScope) -> None:
        while True:
            await trio.sleep(_TRY_PRIVATE_EVERY)
            with contextlib.suppress(*BROKEN):
                await (await connect(self._service, 0, self._service.silence)).aclose()
                using_public.cancel()


class JournalReceiver:
    def __init__(self, on_entry: Callable[[Entry], None]) -> None:
        self.heard_at = -math.inf
        self._on_entry = on_entry
        self._newest = trio.CancelScope()

    async def hear(self, link: Link, host: str) -> None:
        log.info("hearing of the partner's circuits from %s", host)
        self._newest.cancel()
        with trio.CancelScope() as self._newest:
            while True:
                entry = Entry.model_validate_json(await link.receive())
                self.heard_at = monotonic()
                self._on_entry(entry)
