"""A client's request for a channel, until the PV is connected."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.wire import Command
from cagw.logs import quoted

if TYPE_CHECKING:
    from cagw.gateway.client import ClientCircuit
    from cagw.gateway.pv import Pv
    from cagw.policy.pvlist import Rule

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class Opening:
    client: ClientCircuit
    cid: int
    name: bytes

    def start(self) -> None:
        self.client.opening[self] = None
        clients = self.client.clients
        rule = clients.guard.admit(self.client, self.name)
        if rule and len(self.name) <= wire.MAX_NAME:
            table, name = clients.table, rule.real_name(self.name)
            if pv := table.connected(name):
                self._connect(rule, pv)
            else:
                table.want(name, self, table.timeouts.connect_timeout, self.client.peer)
        else:
            log.debug("%s: PV %s is denied", self.client, quoted(self.name))
            self.on_timeout()

    def on_connected(self, pv: Pv) -> None:
        if rule := self.client.clients.guard.admit_to(self.client, self.name, pv):
            self._connect(rule, pv)
        else:
            self.on_timeout()

    def on_timeout(self) -> None:
        if self._withdraw():
            self.client.reply(wire.message(Command.CREATE_CH_FAIL, 0, 0, self.cid))

    def _connect(self, rule: Rule, pv: Pv) -> None:
        if self._withdraw():
            self.client.connect(self.cid, self.name, rule, pv)

    def _withdraw(self) -> bool:
        self.client.opening.pop(self, None)
        return not self.client.closed
