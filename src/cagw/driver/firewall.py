"""The fence: search replies cannot leave a node that is not master."""

import logging
from contextlib import suppress
from pathlib import Path

import trio

from cagw.driver.duty import Duty
from cagw.driver.iptables import FirewallError, Iptables
from cagw.rmt.messages import Condition

log = logging.getLogger(__name__)

# A reload of the host's own firewall may flush the chain.
_CHECK_SECONDS = 1.0


class Firewall(Duty):
    def __init__(self, iptables: Iptables, marker: Path, required: bool) -> None:
        super().__init__(_CHECK_SECONDS)
        self._iptables = iptables
        self._marker = marker
        self._required = required
        self._blocked: bool | None = None
        self._error = ""

    async def reconcile(self) -> None:
        blocked = not self.wanted
        try:
            changed = await trio.to_thread.run_sync(self._iptables.set_blocked, blocked)
        except FirewallError as error:
            if str(error) != self._error:
                log.warning("no firewall: %s", error)
            self._error = str(error)
            return
        if blocked != self._blocked:
            self._mark(blocked)
            log.info("firewall: search replies are %s", "dropped" if blocked else "let out")
        elif changed:
            log.warning("firewall: something else changed the RMT chain; restored it")
        self._blocked, self._error = blocked, ""

    async def shut_down(self) -> None:
        if self._blocked is not None:
            try:
                await trio.to_thread.run_sync(self._iptables.remove)
                self._mark(False)
            except FirewallError as error:
                log.error("cannot remove the firewall rule: %s", error)

    def condition(self) -> Condition:
        if not self._error:
            untried = ("the firewall is not set yet",) if self._blocked is None else ()
            return Condition(running=self._blocked is False, faults=untried)
        text = (f"no firewall: {self._error}",)
        # Once it has worked, a failure may have left the rule in place.
        if self._required or self._blocked is not None:
            return Condition(running=False, down=bool(self._blocked), faults=text)
        return Condition(running=False, warnings=text)

    def _mark(self, blocked: bool) -> None:
        """So that `rmtd` knows of a rule that has outlived this process."""
        with suppress(OSError):
            if blocked:
                self._marker.touch()
            else:
                self._marker.unlink()
