"""Applies the policy to clients, and again whenever it or one of its inputs changes."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from cagw.ca import wire
from cagw.policy.access_file import Access
from cagw.policy.engine import ALLOW_ALL, Identity, Policy
from cagw.policy.pvlist import Rule

if TYPE_CHECKING:
    from cagw.gateway.client import ClientCircuit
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
    def __init__(self, policy: Policy, read_only: bool, circuits: set[ClientCircuit]) -> None:
        self.policy = policy
        self.read_only = read_only
        self._circuits = circuits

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

    def refresh_rights(self) -> None:
        for client in self._circuits:
            permits = {key: self._ask(client, *key) for key in client.permits}
            if permits != client.permits:
                client.permits = permits
                for channel in client.channels.values():
                    channel.grant(self.permit(client, channel.rule, channel.pv))

    def enforce(self, policy: Policy) -> int:
        """Returns how many channels that dropped."""
        self.policy, dropped = policy, 0
        for client in self._circuits:
            client.permits = {}
            for channel in list(client.channels.values()):
                rule = self.admit(client, channel.name)
                if rule is None or rule.real_name(channel.name) != channel.pv.name:
                    channel.permit = NO_PERMIT
                    channel.on_lost()
                    dropped += 1
                else:
                    channel.rule = rule
                    channel.grant(self.permit(client, rule, channel.pv))
        return dropped

    def _ask(self, client: ClientCircuit, group: str, level: int) -> Permit:
        who = Identity(client.user, client.host, client.peer.host)
        rule = self.policy.granting_rule(group, level, who)
        return Permit(_RIGHTS[rule.access], rule.trap) if rule else NO_PERMIT
