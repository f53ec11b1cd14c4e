"""The driver that tells a process, by signal, whether the partner is healthy."""

import os
import re

from cagw.config.schema import Signals
from cagw.driver.interface import Alarm, Context, Driver

# A pid file, or a gateway's `gateway.restart`.
_PID = re.compile(rb"^\s*(?:kill +)?([0-9]{1,9})\b", re.MULTILINE)


class SignalDriver(Driver):
    """Sends one signal for each change, either of the partner's health or of the process's id."""

    status_interval = 0.2

    def __init__(self, context: Context, signals: Signals) -> None:
        super().__init__(context)
        self._signals = signals
        self._healthy: bool | None = None
        self._told: tuple[int, bool] | None = None

    def partner_changed(self, healthy: bool) -> None:
        self._healthy = healthy
        try:
            self.status()
        except Alarm:
            return  # `status` tries again, and raises it

    def status(self) -> None:
        """A process that has restarted is told again."""
        if self._healthy is None:
            return
        path = self.context.folder / self._signals.pid_file
        try:
            with path.open("rb") as file:
                found = _PID.search(file.read(4096))
            if found is None or int(found[1]) <= 1:
                raise Alarm(f"{path} holds no process id")
            news = int(found[1]), self._healthy
            number = self._signals.healthy if self._healthy else self._signals.unhealthy
            os.kill(news[0], 0 if news == self._told else number)
        except OSError as error:
            raise Alarm(f"cannot signal the process in {path}: {error.strerror}") from None
        self._told = news

    def shutdown(self) -> None:
        """Reports the partner as dead, since nothing would report its death from now on."""
        self.partner_changed(False)
