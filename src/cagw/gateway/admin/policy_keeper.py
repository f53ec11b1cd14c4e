"""Keeps the policy current: reloads, input PVs, and the addresses of named hosts."""

import logging
from collections.abc import Callable
from typing import NoReturn

import trio

from cagw.errors import UserError
from cagw.gateway.admin.inputs import Inputs
from cagw.gateway.admin.policy_files import digests_of, for_reload, load_policy
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.guard import Guard
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.resolver import HostNames
from cagw.gateway.setup.settings import PolicySettings
from cagw.policy import lint
from cagw.policy.engine import NO_ACCESS_FILE, Policy
from cagw.policy.source import Finding

log = logging.getLogger(__name__)


class PolicyKeeper:
    """Runs one reload at a time.

    A reload replaces the whole policy, or nothing if a file is invalid. It returns only when every
    channel is under the new rules.
    """

    def __init__(
        self,
        pump: Pump,
        settings: PolicySettings,
        guard: Guard,
        clients: Clients,
        on_reload: Callable[[], None],
    ) -> None:
        # Why the last reload failed, until one succeeds.
        self.failure = ""
        # The uses of host names that do not resolve, and those of them that withhold PVs.
        self.unresolved: list[Finding] = []
        self.withholding: list[Finding] = []
        self.inputs = Inputs(pump, clients, self._on_input)
        self._settings = settings
        self._guard = guard
        self._pump = pump
        self._on_reload = on_reload
        self._following = trio.CancelScope()
        self._rights_are_stale = False
        self._one_reload = trio.Lock()
        self._introduce(self._guard.policy)

    async def reload(self) -> None:
        async with self._one_reload:
            await self._reload()

    async def _reload(self) -> None:
        def on_enforced(dropped: int) -> None:
            log.info("policy reloaded; %d channels dropped", dropped)
            enforced.set()

        enforced = trio.Event()
        try:
            in_force = self._guard.policy
            policy = await load_policy(for_reload(self._settings, in_force), in_force)
        except UserError as error:
            self.failure, *_ = lines = str(error).splitlines()
            for line in lines:
                log.error("%s", line)
            log.error("reload failed; the old rules stay in force")
            return
        self.failure = ""
        self._introduce(policy)
        self._guard.enforce(policy, on_enforced)
        self._following.cancel()
        await enforced.wait()
        self._on_reload()

    async def run(self) -> NoReturn:
        while True:
            with trio.CancelScope() as self._following:
                await self._follow_hosts(self._guard.policy)

    async def _follow_hosts(self, policy: Policy) -> None:
        def on_change() -> None:
            if policy is not self._guard.policy:
                return
            before, withheld = policy.resolved, len(self.withholding)
            policy.learn(hosts.addresses, hosts.failures)
            self._note_hosts(policy)
            if policy.resolved != before:
                self._guard.enforce(policy, lambda dropped: None)
            if len(self.withholding) < withheld:
                self._on_reload()  # so that clients search again for what was withheld

        hosts = HostNames("policy", policy.resolved)
        hosts.addresses.update({name: list(each or ()) for name, each in policy.resolved.items()})
        hosts.failures.update(policy.failures)
        hosts.on_change = on_change
        try:
            await hosts.run()
        finally:  # or a cycle would keep the old policy
            hosts.on_change = lambda: None

    def _note_hosts(self, policy: Policy) -> None:
        known = set(self.unresolved)
        self.unresolved, self.withholding = policy.unresolved(), policy.withholding()
        for finding in self.unresolved:
            if finding not in known:
                log.warning("%s", finding)

    def _introduce(self, policy: Policy) -> None:
        self._note_hosts(policy)
        for finding in (*policy.warnings, *lint.undefined_groups(policy)):
            log.warning("%s", finding)
        self.digests = digests_of(policy)
        files = [each.file for each in (policy.pvlist, policy.access) if each]
        log.info("policy files: %s", ", ".join(files) or "none")
        if policy.access is None and not self._settings.read_only:
            log.warning(NO_ACCESS_FILE)
        self.inputs.watch(policy.input_names)
        for name, value in self.inputs.values.items():
            policy.set_input(name, value)

    def _on_input(self, name: bytes, value: float | None) -> None:
        if self._guard.policy.set_input(name, value) and not self._rights_are_stale:
            self._rights_are_stale = True
            self._pump.soon(self._refresh_rights)

    def _refresh_rights(self) -> None:
        self._rights_are_stale = False
        self._guard.refresh_rights()
