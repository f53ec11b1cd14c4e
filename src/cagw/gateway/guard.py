"""Applies the policy to clients, and again whenever it or one of its inputs changes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from cagw.ca import wire
from cagw.policy.access_file import Access
from cagw.policy.engine import ALLOW_ALL, Identity, Policy
from cagw.policy.pvlist import Rule

if TYPE_CHECKING:
    from cagw.gateway.channel import Channel
    from cagw.gateway.client import ClientCircuit
    from cagw.gateway.pump import Chore, Pump
    from cagw.gateway.pv import Pv

_RIGHTS = {
    Access.NONE: 0,
    Access.READ: wire.READ_ACCESS,
    Access.WRITE: wire.READ_ACCESS | wire.WRITE_ACCESS,
}


class Permit(NamedTuple):
    rights: int
    trap: bool


NO_PERMIT = Permit(0, False)
READ_PERMIT = Permit(wire.READ_ACCESS, False)


class Guard:
    def __init__(
        self, pump: Pump, policy: Policy, read_only: bool, circuits: set[ClientCircuit]
    ) -> None:
        self.policy = policy
        self.read_only = read_only
        # While it is set, some channels have old permits. Each is reviewed at its next request.
        self.is_reviewing = False
        self._pump = pump
        self._circuits = circuits
        # Clients to review, and whom to tell after them.
        self._due: OrderedDict[ClientCircuit | Callable[[int], None], None] = OrderedDict()
        self._dropped = 0

    def admit(self, client: ClientCircuit, name: bytes) -> Rule | None:
        rule = ALLOW_ALL if client.trusted else self.policy.deciding_rule(name, client.peer.host)
        return rule if rule and rule.allows else None

    def permit(self, client: ClientCircuit, rule: Rule, pv: Pv) -> Permit:
        if client.trusted:
            return READ_PERMIT
        key = rule.group, rule.level
        permit = client.permits.get(key) or client.permits.setdefault(key, self._ask(client, *key))
        # An access file can still let the administrators of a read-only gateway use its flags.
        if self.read_only and permit.rights and not (pv.is_own and self.policy.access):
            return READ_PERMIT
        return permit

    def allows(self, channel: Channel, needs: int) -> bool:
        """A write that has waited in a queue does not slip past a policy that is under review."""
        if self.is_reviewing and needs == wire.WRITE_ACCESS:
            rule = self._rule_for(channel)
            needs &= self.permit(channel.client, rule, channel.pv).rights if rule else 0
        return bool(channel.permit.rights & needs)

    def review(self, channel: Channel) -> bool:
        """Bring a channel under the policy. False if that dropped it."""
        if rule := self._rule_for(channel):
            channel.rule = rule
            channel.grant(self.permit(channel.client, rule, channel.pv))
        else:
            channel.permit = NO_PERMIT
            channel.on_lost()
            self._dropped += 1
        return rule is not None

    def refresh_rights(self) -> None:
        for client in self._circuits:
            permits = {key: self._ask(client, *key) for key in client.permits}
            if permits != client.permits:
                client.permits = permits
                self._due[client] = None
        self._start_review()

    def enforce(self, policy: Policy, on_done: Callable[[int], None]) -> None:
        """`on_done` is told how many channels that dropped."""
        self.policy = policy
        for client in self._circuits:
            client.permits, self._due[client] = {}, None
        self._due[on_done] = None
        self._start_review()

    def _start_review(self) -> None:
        if self._due and not self.is_reviewing:
            self.is_reviewing = True
            self._pump.gradually(self._review_all())

    def _review_all(self) -> Chore:
        try:
            while self._due:
                client, _ = self._due.popitem(last=False)
                if callable(client):
                    client(self._dropped)
                    self._dropped = 0
                    continue
                for channel in list(client.channels.values()):
                    if channel.open:
                        self.review(channel)
                    yield
        finally:
            self.is_reviewing = False

    def _rule_for(self, channel: Channel) -> Rule | None:
        rule = self.admit(channel.client, channel.name)
        return rule if rule and rule.real_name(channel.name) == channel.pv.name else None

    def _ask(self, client: ClientCircuit, group: str, level: int) -> Permit:
        who = Identity(client.user, client.host, client.peer.host)
        rule = self.policy.granting_rule(group, level, who)
        return Permit(_RIGHTS[rule.access], rule.trap) if rule else NO_PERMIT
