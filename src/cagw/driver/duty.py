"""Something that `rmt-driver` keeps in line with the node's role."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NoReturn

import trio

from cagw.rmt.messages import Condition


class Duty(ABC):
    """It begins stopped, whatever an earlier run left behind."""

    def __init__(self, check_seconds: float) -> None:
        self.wanted = False
        self.on_change: Callable[[], None] = lambda: None
        self._check_seconds = check_seconds
        self._wake = trio.Event()

    @abstractmethod
    async def reconcile(self) -> None: ...

    @abstractmethod
    async def shut_down(self) -> None: ...

    @abstractmethod
    def condition(self) -> Condition: ...

    def want(self, serve: bool) -> None:
        if serve != self.wanted:
            self.wanted = serve
            self._wake.set()

    async def run(self) -> NoReturn:
        while True:
            self._wake = trio.Event()
            await self.reconcile()
            self.on_change()
            with trio.move_on_after(self._check_seconds):
                await self._wake.wait()
