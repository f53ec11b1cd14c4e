"""The fence: search replies cannot leave a node that is not master."""

import hashlib
import logging
from contextlib import suppress
from typing import Protocol

from cagw.ca.addresses import Address
from cagw.driver.builtin.firewall_commands import IptablesCommand, Nft
from cagw.driver.builtin.iptables import FirewallError, Iptables
from cagw.driver.interface import Alarm, Context, Driver, Fault
from cagw.rmt.ipc import run_dir

log = logging.getLogger(__name__)

_RETRY_SECONDS = 30.0


class Backend(Protocol):
    """One way to keep the rule. Its calls block, may be repeated, and raise `FirewallError`."""

    def __init__(self, source: Address, owner: str) -> None: ...

    def set_blocked(self, blocked: bool) -> bool:
        """Bring the rules into line. True if that changed them."""

    def remove(self) -> None: ...


# In the order that "auto" tries them.
BACKENDS: dict[str, type[Backend]] = {
    "iptables": Iptables,
    "nft": Nft,
    "iptables-command": IptablesCommand,
}


class FirewallDriver(Driver):
    """Keeps the rule that drops search replies, unless this node is the master.

    The rule is wanted from the beginning, until `start`. The first backend that works is the only
    one used afterwards, so no rule is left behind in another.
    """

    def __init__(self, context: Context, mode: str, source: Address) -> None:
        super().__init__(context)
        # The run directory tells this node from any other on the host, whatever else is changed.
        owner = "cagw-" + hashlib.sha256(bytes(context.run_dir.resolve())).hexdigest()[:12]
        self._candidates = {
            name: backend(source, owner)
            for name, backend in BACKENDS.items()
            if mode in (name, "auto")
        }
        self._is_required = mode != "auto"
        self._wanted = True
        self._blocked: bool | None = None

    def start(self) -> None:
        self._switch(blocked=False)

    def stop(self) -> None:
        self._switch(blocked=True)

    def status(self) -> None:
        """A reload of the host's own firewall may have flushed the rule."""
        errors = []
        for name, backend in self._candidates.items():
            try:
                changed = backend.set_blocked(self._wanted)
            except FirewallError as error:
                errors.append(error)
                continue
            self._candidates, self.status_interval = {name: backend}, Driver.status_interval
            if self._wanted != self._blocked:
                self._mark(self._wanted)
                outcome = "dropped" if self._wanted else "let out"
                log.info("firewall: search replies are %s (%s)", outcome, name)
            elif changed:
                log.warning("firewall: something else changed the RMT chain; restored it")
            self._blocked = self._wanted
            return
        # Once it has worked, a failure may have left the rule in place.
        if self._is_required or self._blocked is not None:
            raise Fault(f"no firewall: {errors[0]}", down=bool(self._blocked))
        self.status_interval = _RETRY_SECONDS
        raise Alarm("no firewall: " + ". ".join(map(str, errors)))

    def shutdown(self) -> None:
        if self._blocked is not None:
            for backend in self._candidates.values():
                backend.remove()
            self._mark(False)

    def _switch(self, blocked: bool) -> None:
        self._wanted = blocked
        with suppress(Alarm):  # `status` raises it
            self.status()

    def _mark(self, blocked: bool) -> None:
        """So that `rmtd` knows of a rule that has outlived this process."""
        marker = run_dir.fence_file(self.context.run_dir)
        with suppress(OSError):
            if blocked:
                marker.touch()
            else:
                marker.unlink()
