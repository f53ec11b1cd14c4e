"""The site's own start, stop and status commands."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NoReturn

import trio

from cagw.config.schema import Commands
from cagw.driver.duty import Duty
from cagw.driver.execute import execute
from cagw.rmt.messages import Condition

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0
# A slave cannot try its start command, so the failure is held against it for this long.
START_FAULT_SECONDS = 30.0


@dataclass(slots=True)
class _Entry:
    name: str
    commands: Commands
    # None until a command has succeeded, and after one has failed.
    started: bool | None = None
    busy: bool = False
    switches: int = 0
    switch_fault: str = ""
    start_fault_until: float = -math.inf
    start_fault: str = ""
    status_fault: str = ""
    may_be_running: bool = True


class SiteCommands(Duty):
    """Starts in the order of the file and stops in reverse, one command at a time."""

    def __init__(self, commands: Mapping[str, Commands], folder: Path, node: str) -> None:
        super().__init__(RETRY_SECONDS)
        self._folder = folder
        self._node = node
        self._entries = [
            _Entry(name, each, status_fault="status has not run yet" if each.status else "")
            for name, each in commands.items()
        ]

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            for entry in self._entries:
                if entry.commands.status:
                    nursery.start_soon(self._watch, entry)
            await super().run()
        raise AssertionError

    async def reconcile(self) -> None:
        serve = self.wanted
        for entry in self._entries if serve else reversed(self._entries):
            if self.wanted != serve:
                return
            if entry.started != serve:
                await self._switch(entry, serve)

    async def shut_down(self) -> None:
        self.want(False)
        await self.reconcile()

    def condition(self) -> Condition:
        now = trio.current_time()
        faults = []
        for entry in self._entries:
            lingering = entry.start_fault if now < entry.start_fault_until else ""
            found = (entry.switch_fault or lingering, entry.status_fault)
            faults += [f"commands.{entry.name}: {fault}" for fault in found if fault]
        running = any(entry.may_be_running for entry in self._entries)
        return Condition(running=running, faults=tuple(faults))

    async def _switch(self, entry: _Entry, serve: bool) -> None:
        action: Literal["start", "stop"] = "start" if serve else "stop"
        entry.started, entry.busy = None, True
        entry.switches += 1
        entry.may_be_running |= serve
        fault = await self._execute(entry, action, serve)
        # A stop that fails must not keep the partner waiting for ever.
        entry.busy, entry.may_be_running = False, serve
        if fault and fault != entry.switch_fault:
            log.warning("commands.%s: %s", entry.name, fault)
        elif not fault and getattr(entry.commands, action):
            log.info("commands.%s: ran %s", entry.name, action)
        entry.started, entry.switch_fault = None if fault else serve, fault
        if serve:
            entry.start_fault = fault
            entry.start_fault_until = trio.current_time() + START_FAULT_SECONDS
        self.on_change()

    async def _watch(self, entry: _Entry) -> NoReturn:
        while True:
            if entry.busy or not entry.switches:
                await trio.sleep(0.02)
                continue
            switches = entry.switches
            fault = await self._execute(entry, "status", entry.may_be_running)
            # A result from the middle of a start or a stop says nothing.
            if switches == entry.switches:
                entry.status_fault = fault
                self.on_change()
                await trio.sleep(entry.commands.status_interval)

    async def _execute(
        self, entry: _Entry, action: Literal["start", "stop", "status"], master: bool
    ) -> str:
        arguments = getattr(entry.commands, action)
        if arguments is None:
            return ""
        variables = {"CAGW_NODE": self._node, "CAGW_ROLE": "master" if master else "slave"}
        failure = await execute(arguments, self._folder, variables, entry.commands.timeout)
        return f"{action} {failure}" if failure else ""
