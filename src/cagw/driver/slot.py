"""Calls one driver from a thread, with a time limit, and remembers how each call went."""

import contextlib
import logging
import math
from collections.abc import Callable
from typing import NoReturn

import trio

from cagw.driver.interface import Alarm, Driver, Fault
from cagw.rmt.ipc.messages import Condition

log = logging.getLogger(__name__)

# A slave cannot try `start`, so its failure is held against the node for this long.
START_FAULT_SECONDS = 30.0
_MAX_CHARACTERS = 200
_UNCHECKED = Fault("it has not been checked yet")


class Slot:
    """One driver, and the last outcome of each of its calls.

    A driver is never entered twice, unless it is reentrant and one call is a check. A call that
    passes its time limit becomes a fault, but its thread runs on and keeps the driver's turn.
    """

    def __init__(self, name: str, driver: Driver, presumed_well: bool) -> None:
        self.name = name
        self.driver = driver
        self.on_change: Callable[[], None] = lambda: None
        # None until `start` or `stop` has succeeded, and after either has failed.
        self.started: bool | None = None
        self.may_be_running = True
        self._troubles: dict[str, Fault | Alarm] = {}
        if not presumed_well:
            self._troubles["status"] = _UNCHECKED
        self._start_fault_until = -math.inf
        self._updating = False
        self._partner_healthy: bool | None = None
        self._switches = 0
        self._at_rest = trio.Event()
        self._turn = trio.Semaphore(1)
        self._checking_turn = trio.Semaphore(1) if driver.reentrant else self._turn

    @property
    def is_untried(self) -> bool:
        return not self._switches

    def condition(self) -> Condition:
        if trio.current_time() >= self._start_fault_until > -math.inf and self.started is False:
            self._troubles.pop("start", None)
        troubles = self._troubles.values()
        faults = [each for each in troubles if isinstance(each, Fault)]
        return Condition(
            running=self.may_be_running,
            down=any(each.down for each in faults),
            faults=tuple(dict.fromkeys(map(str, faults))),
            warnings=tuple(dict.fromkeys(str(each) for each in troubles if each not in faults)),
            unchecked=_UNCHECKED in faults,
        )

    async def switch(self, serve: bool) -> None:
        self._switches += 1
        if self._at_rest.is_set():
            self._at_rest = trio.Event()
        self.started, self.may_be_running = None, self.may_be_running or serve
        if serve:
            await self._set_updating(False)
        if await self._call("start" if serve else "stop", self._turn):
            self.started = serve
            if serve:
                self._troubles.pop("stop", None)
        elif serve:
            self._start_fault_until = trio.current_time() + START_FAULT_SECONDS
        # A stop that fails must not keep the partner waiting for ever.
        self.may_be_running = serve
        self._at_rest.set()
        self.on_change()

    async def follow_partner(self, healthy: bool) -> None:
        if healthy != self._partner_healthy and await self._call(
            "partner_changed", self._turn, healthy
        ):
            self._partner_healthy = healthy
        await self._set_updating(healthy and self.started is False)

    async def check(self) -> NoReturn:
        next_test = -math.inf
        while True:
            await self._at_rest.wait()
            if trio.current_time() >= next_test or "test_io" in self._troubles:
                next_test = trio.current_time() + self.driver.test_interval
                await self._check("test_io")
            if self._updating:
                await self._check("get_update")
            if await self._check("status"):
                await trio.sleep(self.driver.status_interval)

    async def shut_down(self) -> None:
        await self._set_updating(False)
        if self.started is not False:
            await self.switch(False)
        await self._call("shutdown", self._turn)

    async def _set_updating(self, wanted: bool) -> None:
        if wanted == self._updating:
            return
        self._updating = False
        for call in ("start_update", "get_update", "stop_update"):
            self._troubles.pop(call, None)
        if not wanted:
            await self._call("stop_update", self._turn)
        elif await self._call("start_update", self._turn):
            self._updating = True
            await self._call("get_update", self._turn)

    async def _check(self, call: str) -> bool:
        switches = self._switches
        trouble = await self._attempt(call, self._checking_turn)
        # A result from the middle of a start or a stop says nothing.
        counts = switches == self._switches and self._at_rest.is_set()
        if counts and (self._updating or call != "get_update"):
            self._record(call, trouble)
        return counts

    async def _call(self, call: str, turn: trio.Semaphore, *arguments: object) -> bool:
        trouble = await self._attempt(call, turn, *arguments)
        self._record(call, trouble)
        return trouble is None

    def _record(self, call: str, trouble: Fault | Alarm | None) -> None:
        before = self._troubles.pop(call, None)
        if trouble is not None:
            self._troubles[call] = trouble
        if repr(trouble) != repr(before):
            if trouble is not None:
                log.warning("%s: %s", self.name, trouble)
            self.on_change()

    async def _attempt(
        self, call: str, turn: trio.Semaphore, *arguments: object
    ) -> Fault | Alarm | None:
        if getattr(type(self.driver), call) is getattr(Driver, call):
            return None
        token, timeout = trio.lowlevel.current_trio_token(), self.driver.timeout
        finished, outcome = trio.Event(), list[Fault | Alarm | None]()

        def run() -> None:
            trouble = _trouble_of(getattr(self.driver, call), *arguments)
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(finish, trouble)

        def finish(trouble: Fault | Alarm | None) -> None:
            outcome.append(trouble)
            finished.set()
            turn.release()

        # A call that hangs keeps its turn, so that the driver is never entered twice.
        with trio.move_on_after(timeout) as waiting:
            await turn.acquire()
        if waiting.cancelled_caught:
            return Fault("an earlier call has not returned")
        trio.lowlevel.start_thread_soon(run, lambda result: None)
        with trio.move_on_after(timeout):
            await finished.wait()
        return outcome[0] if outcome else Fault(f"{call} has not returned in {timeout:g} s")


def _trouble_of(method: Callable[..., object], *arguments: object) -> Fault | Alarm | None:
    try:
        method(*arguments)
    except (Fault, Alarm) as error:
        error.args = (_one_line(str(error)),)
        return error
    except BaseException as error:
        return Fault(_one_line(f"{method.__name__} raised {error!r}"))
    return None


def _one_line(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text[:_MAX_CHARACTERS])
