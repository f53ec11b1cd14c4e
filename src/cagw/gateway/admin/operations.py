"""What an operator can ask of a running gateway, by flag PV, by signal or in the command file."""

import logging
from collections.abc import Callable, Iterator
from enum import Enum, auto
from itertools import islice

import trio

from cagw.errors import UserError
from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.admin.reports import Reports
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.setup.settings import Files
from cagw.policy.source import decode
from cagw.system import logs

log = logging.getLogger(__name__)

_MAX_COMMAND_BYTES = 65536
_LINES_PER_TURN = 1000
# Time for the answer to a put-callback on a quit flag to reach its client.
_FAREWELL_SECONDS = 0.1


class Action(Enum):
    """Those of a command file run in this order."""

    R1 = auto()
    R2 = auto()
    AS = auto()
    R3 = auto()
    R4 = auto()
    COMMAND_FILE = auto()
    REOPEN_LOGS = auto()
    QUIT = auto()
    QUIT_SERVER = auto()


_COMMANDS = ("R1", "R2", "AS", "R3", "R4")


class Operations:
    """Each action has a task of its own, so a report on a stalled disk holds up no reload."""

    def __init__(
        self, files: Files, reports: Reports, keeper: PolicyKeeper, put_log: PutLog
    ) -> None:
        self._files = files
        self._reports = reports
        self._put_log = put_log
        self._keeper = keeper
        self._waiting: dict[Action, list[Callable[[], None]]] = {}
        self._running: set[Action] = set()
        self._asked = {action: trio.Event() for action in Action}
        self._one_report = trio.Lock()
        self._quit: Action | None = None

    def request(self, action: Action, on_done: Callable[[], None] | None = None) -> None:
        """Requests that arrive before it starts share one run."""
        self._waiting.setdefault(action, []).extend(filter(None, [on_done]))
        self._asked[action].set()

    def is_pending(self, action: Action) -> bool:
        return action in self._waiting or action in self._running

    async def run(self) -> Action:
        """Returns when asked to quit."""
        async with trio.open_nursery() as nursery:
            for action in Action:
                nursery.start_soon(self._serve, action, nursery.cancel_scope)
        assert self._quit is not None
        return self._quit

    async def _serve(self, action: Action, everything: trio.CancelScope) -> None:
        while True:
            await self._asked[action].wait()
            self._asked[action] = trio.Event()
            callbacks = self._waiting.pop(action)
            self._running.add(action)
            try:
                await self._perform(action)
            except Exception:
                log.exception(
                    "internal error; the gateway carries on, but please report this traceback"
                )
            self._running.remove(action)
            for on_done in callbacks:
                on_done()
            if action in (Action.QUIT, Action.QUIT_SERVER):
                self._quit = action
                await trio.sleep(_FAREWELL_SECONDS)
                everything.cancel()

    async def _perform(self, action: Action) -> None:
        reports = self._reports
        match action:
            case Action.R1:
                await self._report("report 1", reports.on_clients())
            case Action.R2:
                await self._report("report 2", reports.on_pvs())
            case Action.R3:
                await self._report("report 3", reports.on_policy())
            case Action.R4:
                await self._report("report 4", reports.on_searches())
            case Action.AS:
                await self._keeper.reload()
            case Action.COMMAND_FILE:
                for command in await self._read_commands():
                    await self._perform(command)
            case Action.REOPEN_LOGS:
                logs.reopen()
                self._put_log.reopen()
                log.info("logs reopened")
            case Action.QUIT | Action.QUIT_SERVER:
                log.info("stopping, because a quit flag was set")

    async def _report(self, title: str, lines: Iterator[str]) -> None:
        path = self._files.report

        def append(text: str) -> None:
            with path.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.write(text)

        try:
            async with self._one_report:
                while text := "".join(f"{line}\n" for line in islice(lines, _LINES_PER_TURN)):
                    await trio.to_thread.run_sync(append, text, abandon_on_cancel=True)
        except OSError as error:
            log.error("cannot write %s to %s: %s", title, path, error.strerror)
        else:
            log.info("%s written to %s", title, path)

    async def _read_commands(self) -> list[Action]:
        path = self._files.command

        def read() -> str:
            with path.open("rb") as file:
                return decode(file.read(_MAX_COMMAND_BYTES), str(path))

        try:
            text = await trio.to_thread.run_sync(read, abandon_on_cancel=True)
        except (OSError, UserError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            log.error("cannot read the command file %s: %s", path, cause)
            return []
        asked = set()
        for number, line in enumerate(text.split("\n"), 1):
            for word in line.partition("#")[0].split():
                if word.upper() in _COMMANDS:
                    asked.add(word.upper())
                else:
                    known = ", ".join(sorted(_COMMANDS))
                    log.warning(
                        "%s:%d: %a is not a command; write %s", path, number, word[:40], known
                    )
        if not asked:
            log.warning("%s has no command, so nothing is done", path)
        return [Action[name] for name in _COMMANDS if name in asked]
