"""Keeps a list of drivers in line with the role: started in order, and stopped in reverse."""

from collections.abc import Sequence
from typing import NoReturn

import trio

from cagw.driver.slot import Slot

RETRY_SECONDS = 2.0


class DriverGroup:
    """Drivers that start in order and stop in reverse, one call at a time.

    A driver whose state is unknown is stopped first, because an earlier process may have left it
    running. A change of role abandons the rest of the previous one's calls.
    """

    def __init__(self, slots: Sequence[Slot]) -> None:
        self.slots = list(slots)
        self._serve = self._partner_healthy = False
        self._wake = trio.Event()
        self._busy = trio.Lock()

    def want(self, serve: bool, partner_healthy: bool) -> None:
        if (serve, partner_healthy) != (self._serve, self._partner_healthy):
            self._serve, self._partner_healthy = serve, partner_healthy
            self._wake.set()

    async def run(self) -> NoReturn:
        while True:
            self._wake = trio.Event()
            async with self._busy:
                await self._reconcile()
            with trio.move_on_after(RETRY_SECONDS):
                await self._wake.wait()

    async def replace(self, slots: Sequence[Slot]) -> None:
        """Those that are not kept are stopped and shut down first."""
        async with self._busy:
            for slot in reversed(self.slots):
                if slot not in slots:
                    await slot.shut_down()
            self.slots = list(slots)
        self._wake.set()

    async def _reconcile(self) -> None:
        for slot in reversed(self.slots):
            if slot.is_untried:
                await slot.switch(False)
        serve = self._serve
        for slot in self.slots if serve else reversed(self.slots):
            if self._serve == serve and slot.started != serve:
                await slot.switch(serve)
        for slot in self.slots:
            if self._serve == serve:
                await slot.follow_partner(self._partner_healthy)
