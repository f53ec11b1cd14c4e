"""A client's request for a channel, until the PV is connected or the request is refused.

An IOC refuses a name that it lacks with `CREATE_CH_FAIL`. That is safe for an IOC, because a client
asks only for names that the IOC has just offered in a search reply. A gateway can lack a PV that
was offered: the IOC may have gone since, or the partner may have sent the reply.

The Java client (jca) never recovers from `CREATE_CH_FAIL`. It searches again, but its channel stays
tied to the circuit, so it ignores every reply. caproto's clients give the channel up too. A request
for a PV that may have been offered therefore waits. If the PV does not come, the answer is
`SERVER_DISCONN`, after which libca and jca both let go of the circuit and search afresh.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.wire import Command
from cagw.system.logs import quoted

if TYPE_CHECKING:
    from cagw.gateway.downstream.answers import Role
    from cagw.gateway.downstream.client import ClientCircuit
    from cagw.gateway.downstream.guard import Guard
    from cagw.gateway.loop.deadlines import Deadlines
    from cagw.gateway.upstream.pv import Pv
    from cagw.gateway.upstream.pv_table import PvTable
    from cagw.policy.pvlist import Rule

log = logging.getLogger(__name__)

# The client has stopped searching, so each step stands in for a search, and hurries the gateway's.
STEP_SECONDS, STEPS = 1.0, 10


@dataclass(slots=True, eq=False)
class Opening:
    """It is in its client's `opening` until it has been answered, which happens at most once."""

    _guard: Guard
    _table: PvTable
    _role: Role
    _deadlines: Deadlines
    client: ClientCircuit
    cid: int
    name: bytes
    _steps: int = 0
    _was_offered: bool = False

    def start(self) -> None:
        client, table = self.client, self._table
        client.opening[self] = None
        rule = self._guard.admit(client, self.name) if len(self.name) <= wire.MAX_NAME else None
        if rule is None:
            self._deny()
            return
        name = rule.real_name(self.name)
        if pv := table.connected(name):
            self._connect(rule, pv)
            return
        self._was_offered |= self._role.has_partner or table.has_lost(name)
        patience = table.timeouts.connect_timeout
        if self._was_offered:
            patience = max(STEP_SECONDS, patience / STEPS)
        table.want(name, self, patience, client.peer)

    def on_connected(self, pv: Pv) -> None:
        if rule := self._guard.admit_to(self.client, self.name, pv):
            self._connect(rule, pv)
        else:
            self._deny()

    def on_timeout(self) -> None:
        self._steps += 1
        if not self._was_offered:
            self._refuse()
        elif self._steps < STEPS and not self.client.closed:
            self.start()
        else:
            self._send_back()

    def _deny(self) -> None:
        """A reload reaches one node of a pair before the other, which may offer the PV meanwhile.

        It takes up to a step to hear that the partner has other rules.
        """
        partner_differs = self._role.partner_differs
        log.debug("%s: PV %s is denied", self.client, quoted(self.name))
        if partner_differs and (not self._steps or partner_differs()):
            self._was_offered = True
            self._deadlines.set(self, self.on_timeout)
        elif self._steps > 1:
            self._send_back()
        else:
            self._refuse()

    def _connect(self, rule: Rule, pv: Pv) -> None:
        if self._withdraw():
            self.client.connect(self.cid, self.name, rule, pv)

    def _refuse(self) -> None:
        if self._withdraw():
            self.client.reply(wire.message(Command.CREATE_CH_FAIL, 0, 0, self.cid))

    def _send_back(self) -> None:
        if self._withdraw():
            self.client.send_back(self.cid)

    def _withdraw(self) -> bool:
        self.client.opening.pop(self, None)
        return not self.client.closed
