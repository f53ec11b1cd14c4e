"""The driver that runs a site's own commands."""

import logging

from cagw.config.schema import Commands
from cagw.driver.builtin.execute import CommandError, execute
from cagw.driver.interface import Context, Driver, Fault

log = logging.getLogger(__name__)

# So that the command is killed, and says so, before its call counts as hung.
KILLING_SECONDS = 2.0


class CommandDriver(Driver):
    """Runs a site's commands. A command sees the role that the last start or stop gave."""

    reentrant = True

    def __init__(self, context: Context, name: str, commands: Commands) -> None:
        super().__init__(context)
        self.timeout = commands.timeout + KILLING_SECONDS
        self.status_interval = commands.status_interval
        self._name = name
        self._commands = commands
        self._role = "slave"

    def start(self) -> None:
        self._role = "master"
        self._run("start", is_news=True)

    def stop(self) -> None:
        self._role = "slave"
        self._run("stop", is_news=True)

    def status(self) -> None:
        self._run("status")

    def _run(self, action: str, is_news: bool = False) -> None:
        if arguments := getattr(self._commands, action):
            variables = {
                "CAGW_NODE": self.context.node,
                "CAGW_ADDRESS": self.context.public,
                "CAGW_ROLE": self._role,
            }
            try:
                execute(arguments, self._commands.timeout, self.context.folder, variables)
            except CommandError as error:
                is_down = self._commands.essential and action != "stop"
                raise Fault(f"{action} {error}", down=is_down) from None
            if is_news:
                log.info("%s: ran %s", self._name, action)
