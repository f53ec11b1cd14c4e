"""Applies the policy to clients, and again whenever it or one of its inputs changes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from cagw.ca import wire
from cagw.policy.access_file import Access
from cagw.policy.engine import ALLOW_ALL, Identity, Policy
from cagw.policy.pvlist import Rule

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel
    from cagw.gateway.downstream.client import ClientCircuit
    from cagw.gateway.loop.pump import Chore, Pump
    from cagw.gateway.upstream.pv import Pv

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
    """Gives each channel its permit.

    After a change of policy the channels are reviewed a few at a time. Meanwhile a channel is also
    reviewed at its next request, so no request is judged by the old rules.
    """

    def __init__(self, pump: Pump, policy: Policy, read_only: bool) -> None:
        self.policy = policy
        self.read_only = read_only
        # While it is set, some channels have old permits. Each is reviewed at its next request.
        self.is_reviewing = False
        self._pump = pump
        self._circuits: set[ClientCircuit] = set()
        self._due: set[ClientCircuit] = set()
        self._on_done: list[Callable[[int], None]] = []
        self._dropped = 0

    def watch_over(self, circuits: set[ClientCircuit]) -> None:
        """The owner of the set keeps it current."""
        self._circuits = circuits

    def real_name(self, name: bytes, host: str) -> bytes | None:
        """The PV that a client on that host would get for the name, if any."""
        rule = self.policy.deciding_rule(name, host)
        return rule.real_name(name) if rule and rule.allows else None

    def admit(self, client: ClientCircuit, name: bytes) -> Rule | None:
        rule = ALLOW_ALL if client.trusted else self.policy.deciding_rule(name, client.peer.host)
        return rule if rule and rule.allows else None

    def admit_to(self, client: ClientCircuit, name: bytes, pv: Pv) -> Rule | None:
        """The policy may have changed since the name led to this PV."""
        rule = self.admit(client, name)
        return rule if rule and rule.real_name(name) == pv.name else None

    def permit(self, client: ClientCircuit, rule: Rule, pv: Pv) -> Permit:
        if client.trusted:
            return READ_PERMIT
        key = rule.group, rule.level
        permit = client.permits.get(key) or client.permits.setdefault(key, self._ask(client, *key))
        # An access file can still let the administrators of a read-only gateway use its flags.
        if self.read_only and permit.rights and not (pv.is_own and self.policy.access):
            return READ_PERMIT
        return permit

    def permit_to_write(self, channel: Channel) -> Permit:
        """A write that has waited in a queue does not slip past a new policy."""
        client = channel.client
        # No review reaches a channel or a circuit that has been closed.
        if channel.open and not (client.closed or self.is_reviewing):
            return channel.permit
        if client.closed:
            client.permits.clear()
        rule = self.admit_to(client, channel.name, channel.pv)
        return self.permit(client, rule, channel.pv) if rule else NO_PERMIT

    def review(self, channel: Channel) -> bool:
        """Bring a channel under the policy. False if that dropped it."""
        if rule := self.admit_to(channel.client, channel.name, channel.pv):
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
                self._due.add(client)
        self._start_review()

    def enforce(self, policy: Policy, on_done: Callable[[int], None]) -> None:
        """`on_done` is told how many channels that dropped."""
        self.policy = policy
        for client in self._circuits:
            client.permits = {}
        self._due |= self._circuits
        self._on_done.append(on_done)
        self._start_review()

    def _start_review(self) -> None:
        if (self._due or self._on_done) and not self.is_reviewing:
            self.is_reviewing = True
            self._pump.gradually(self._review_all())

    def _review_all(self) -> Chore:
        """In rounds, so that an input which keeps changing cannot put a reload off for ever."""
        try:
            while self._due or self._on_done:
                clients, self._due, on_done, self._on_done = self._due, set(), self._on_done, []
                for client in clients:
                    for channel in list(client.channels.values()):
                        if channel.open:
                            self.review(channel)
                        yield
                for tell in on_done:
                    tell(self._dropped)
                    self._dropped = 0
        finally:
            self.is_reviewing = False

    def _ask(self, client: ClientCircuit, group: str, level: int) -> Permit:
        who = Identity(client.user, client.host, client.peer.host)
        rule = self.policy.granting_rule(group, level, who)
        return Permit(_RIGHTS[rule.access], rule.trap) if rule else NO_PERMIT
