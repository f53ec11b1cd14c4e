"""Whether this node can reach the clients' and the IOCs' networks: carriers, and witnesses."""

from collections.abc import Collection, Mapping, Sequence
from time import monotonic

import trio

from cagw.ca.addresses import Address
from cagw.rmt.health.monitors import WELL, Monitor
from cagw.rmt.health.tcp_probe import probe_tcp
from cagw.rmt.ipc.messages import Condition, Order
from cagw.system.interfaces import has_carrier

# Closed nearly everywhere. A refusal proves as much as an answer, and troubles no service.
WITNESS_PORT = 9
_PROBES_PER_SILENCE = 10
# Linux asks for the hardware address of a host that has been away only once a second.
_ARP_SECONDS = 1.0


class LinkMonitor(Monitor):
    """A network is lost when none of the interfaces towards it has a carrier."""

    name = "link"

    def __init__(self, networks: Mapping[str, Collection[str]]) -> None:
        self._networks: dict[str, Collection[str]] = {}
        self.watch(networks)

    def watch(self, networks: Mapping[str, Collection[str]]) -> None:
        self._networks |= {name: devices for name, devices in networks.items() if devices}
        self._condition = self._look()

    def order(self, order: Order, now: float) -> None:
        self.refresh()

    def refresh(self) -> None:
        self._condition = self._look()

    def conditions(self, now: float) -> Mapping[str, Condition]:
        return {self.name: self._condition}

    def _look(self) -> Condition:
        lost = {
            name: f"{', '.join(sorted(devices))} has no carrier"
            for name, devices in self._networks.items()
            if not any(map(has_carrier, devices))
        }
        faults = tuple(dict.fromkeys(lost.values()))
        return Condition(faults=faults, cut_off=tuple(lost)) if lost else WELL


class WitnessMonitor(Monitor):
    """A network is lost when none of its witnesses has answered for a while."""

    is_witness = True

    def __init__(
        self, network: str, witnesses: Sequence[Address], source: str, silence: float
    ) -> None:
        self.name = f"witnesses.{network}"
        # When the witness itself goes or returns, the two nodes notice at different moments.
        self.settle = _ARP_SECONDS + silence / 2
        self._witnesses = witnesses
        self._source = source
        self._silence = silence
        self._heard_at = self._looked_at = monotonic()
        self._is_lost = False
        hosts = ", ".join(each.host for each in witnesses)
        self._lost = Condition(faults=(f"no answer from {hosts}",), cut_off=(network,))

    def conditions(self, now: float) -> Mapping[str, Condition]:
        self._is_lost, self._looked_at = now - self._heard_at > self._silence, now
        return {self.name: self._lost if self._is_lost else WELL}

    def discount_stall(self, now: float) -> None:
        """The silence before the stall still counts, or this node would lag behind its partner."""
        if not self._is_lost:
            self._heard_at = min(self._heard_at + now - self._looked_at, now)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                for witness in self._witnesses:
                    nursery.start_soon(self._probe, witness)
                await trio.sleep(self._silence / _PROBES_PER_SILENCE)

    async def _probe(self, witness: Address) -> None:
        if await probe_tcp(witness, self._source, self._silence) != "silent":
            self._heard_at = monotonic()
