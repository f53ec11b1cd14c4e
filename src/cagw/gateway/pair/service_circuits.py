"""Sees to the circuits on the service addresses, as those come and go."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.gateway.downstream.client import LEAVING, ClientCircuit
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.observer import Observer
from cagw.gateway.downstream.requests import Request
from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.circuits.resumption import Resumer
from cagw.gateway.pair.circuits.stale_writes import Ends, StaleWrites
from cagw.gateway.pair.crash.enrolment import Enrolment
from cagw.gateway.pair.crash.heard_clients import HeardClients
from cagw.gateway.pair.crash.journal_link import JOURNAL, JournalReceiver, JournalSender
from cagw.gateway.pair.crash.prefetch import Prefetch
from cagw.gateway.pair.crash.protection import Protector
from cagw.gateway.pair.crash.records import Circuit
from cagw.gateway.pair.crash.takeover import Takeover
from cagw.gateway.pair.links.driver_link import DriverLink
from cagw.gateway.pair.links.partner_port import PartnerPort
from cagw.gateway.pair.move.move_link import MOVE
from cagw.gateway.pair.move.moves import Moves
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.gateway.setup.options import Service
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.gateway.upstream.iocs import Iocs
from cagw.rmt.core.circuit_counts import CircuitCounts
from cagw.rmt.core.move import Stage
from cagw.rmt.ipc.lease import Lease
from cagw.system.interfaces import interfaces

# In silences: how long a trouble lasts before it is an alarm, and how often things are looked at.
_ALARM_AFTER = 5
_TICK, _QUICK_TICK = 1 / 6, 1 / 30
# In silences: how long after its last circuit or change a node is at rest, and its tick then.
_REST_AFTER, _RESTING_TICK = 10, 1
_TAKEN = "taken"


class ServiceCircuits:
    """Compares each lease with the last, and starts the moves and takeovers that follow.

    When the partner has, or may have had, an address, this node's circuits on it never go on. They
    are held without a word while the address is still on this host, and are then closed.

    A node is at rest when the pair is whole and there has lately been no circuit on a service
    address and no change. Its timers then run slowly, until `_stir` is called.
    """

    def __init__(
        self,
        service: Service,
        run_dir: Path,
        lease: Lease,
        pump: Pump,
        clients: Clients,
        resumer: Resumer,
        iocs: Iocs,
    ) -> None:
        silence = service.silence
        drivers = {name: DriverLink(run_dir, it) for name, it in service.addresses.items()}
        ioc_drivers = {name: DriverLink(run_dir, it) for name, it in service.ioc_addresses.items()}
        self._service = service
        self._lease = lease
        self._pump = pump
        self._clients = clients
        self._homes = {address: name for name, address in service.addresses.items()}
        self._writers = writers = WriteCircuits(service, iocs, self._is_resting)
        self._protector = Protector(service, lease, pump, writers)
        self._stale = StaleWrites(pump, self._homes, silence, self._protector.may_act)
        self._losses = Counter[str]()
        self._heard = HeardClients(silence)
        self.moves = Moves(
            service,
            clients,
            resumer,
            writers,
            drivers,
            ioc_drivers,
            self._stale,
            self._losses,
            self._on_captured,
            self._protector.release_writes_of,
            self._close_taken,
        )
        self._purge = next(iter(drivers.values())).purge
        self._enrolment = Enrolment(
            self._protector, writers, pump, run_dir, silence, self._is_resting
        )
        self._receiver = receiver = JournalReceiver(service, pump, self._on_news)
        self._prefetch = Prefetch(resumer, receiver.journal)
        self._takeovers = {
            it: Takeover(
                clients, resumer, writers, drivers[it], ioc_drivers.get(it), receiver, silence
            )
            for it in drivers
        }
        self._port = PartnerPort(service, {JOURNAL: receiver.hear, MOVE: self.moves.on_call})
        self._held: set[str] = set()
        self._lost: set[str] = set()
        # Those that the partner has had since this node last did.
        self._away: set[str] = set()
        self._was_covered = False
        self._epoch = 0
        self._tenures: dict[str, float] = {}
        # By address: circuits that the partner has taken, which must close without a word.
        self._taken: dict[str, list[ClientCircuit]] = {}
        # By home node: clients that the partner told of only after their address had come here.
        self._late: dict[str, list[Address]] = {}
        # By home node: how many circuits it has dropped because the partner may have them. They
        # count as reset unless the partner turns out to have the address, and so their clients.
        self._disowned = Counter[str]()
        self._partner_unfit_at = self._untroubled_at = monotonic()
        self._stirred_at, self._stirred = monotonic(), trio.Event()
        # To cancel one of these cuts that task's pause short.
        self._resting, self._standing_by = trio.CancelScope(), trio.CancelScope()
        self._nursery: trio.Nursery | None = None
        observer = Observer(
            on_change=self._on_client,
            on_request=self._protector.on_request,
            on_reply=self._protector.on_reply,
            new_write=writers.new_write,
            may_write=lambda it: self._protector.may_write(it) and self._stale.may_write(it),
            on_write=self._on_write,
        )
        clients.observe(observer)
        self._protector.on_waiting = lambda: pump.cancel_within(
            self._resting, _QUICK_TICK * silence
        )
        pump.before_flush += (self._stale.before_flush, self._protector.commit)

    def partner_circuits(self) -> int:
        return len(self._receiver.journal)

    def counts(self) -> CircuitCounts:
        total, protected = len(self._protector.numbers), self._protector.count_protected()
        why = (
            self._obstacle()
            or "they are new, are behind with their output, or are over -max_moved_channels"
        )
        takeovers = self._takeovers.values()
        return CircuitCounts(
            total,
            protected,
            why if protected < total else "",
            sum(each.resumed for each in takeovers),
            dict(sum((each.resets for each in takeovers), self._losses)),
            self._heard.count,
            self._protector.count_past_budget(),
            self._writers.shared_writes,
        )

    async def run(self) -> None:
        sender = JournalSender(self._service, self._pump, self._protector, self._on_readiness)
        async with trio.open_nursery() as self._nursery:
            for task in (self.moves.run, sender.run, self._port.run, self._tick):
                self._nursery.start_soon(task)
            self._nursery.start_soon(self._stale.run, self._purge)
            if self._service.protect:
                for task in (self._enrolment.run, self._prefetch.run, self._stand_by):
                    self._nursery.start_soon(task)

    def follow_lease(self) -> bool:
        """True if an address has come."""
        lease = self._lease
        if self._nursery is None:
            return False
        held = set(lease.held)
        lost = set(lease.partner_addresses) - held
        gained, newly_lost = held - self._held, lost - self._lost
        if (held, lost) != (self._held, self._lost) or lease.moves or not lease.covered:
            self._stir()
        elif self._is_at_rest():
            self._stale.tick(monotonic())  # or it would take the slow tick for a stall
        self._held, self._lost = held, lost
        self._away.update(lease.partner_addresses)
        for name in newly_lost:
            self._disowned.pop(name, None)
            self._give_up(self._service.addresses[name])
            self._standing_by.cancel()
        self._follow_partner()
        cut_off = [it.home for it in lease.moves if it.is_cut_off and it.stage is not Stage.HANDED]
        self._stale.leaving = {self._service.addresses[name] for name in cut_off}
        for name in held:
            tenure = lease.tenures.get(name, 0)
            if self._tenures.setdefault(name, tenure) != tenure:
                self._tenures[name] = tenure
                self._disown(name)
        self._protector.follow_lease()
        self.moves.follow(lease.moves)
        if gained & self._away:
            self._away -= gained
            self._stale.on_takeover(self._without_writes_elsewhere())
        for name in gained:
            self._takeovers[name].start(self._nursery)
        if lease.epoch != self._epoch:
            self._epoch = lease.epoch
            self._reset_circuits_of_rival()
        self._on_readiness()
        self._port.add_path(lease.ioc_address, lease.partner_ioc_address)
        if not lease.partner_fit:
            self._partner_unfit_at = monotonic()
        return bool(gained)

    def warnings(self) -> tuple[str, ...]:
        service, now = self._service, monotonic()
        patience, why = _ALARM_AFTER * service.silence, self._obstacle()
        if not (why and service.protect and self._lease.covered and self._held):
            self._untroubled_at = now
        warnings = [text for each in self._takeovers.values() for text in each.warnings()]
        warnings += self._writers.warnings()
        if now - max(self._receiver.heard_at, self._partner_unfit_at) > patience:
            port = service.link_port
            warnings.append(f"it does not hear of the partner's circuits; open TCP port {port}")
        if now - self._untroubled_at > patience:
            warnings.append(f"its circuits are unprotected, because {why}")
        return tuple(warnings)

    def _on_write(self, write: Request, circuit: IocCircuit) -> None:
        if not self._protector.covers(write, circuit):
            self._stale.on_write(write, circuit)

    def _on_readiness(self) -> None:
        self._enrolment.on_news(self._homes)

    def _follow_partner(self) -> None:
        lease = self._lease
        if lease.covered:
            self._heard.stop()
        elif self._was_covered:
            self._stale.on_doubt()
            self._heard.start(self._protector.numbers, monotonic())
        self._was_covered = lease.covered

    def _reset_circuits_of_rival(self) -> None:
        """The partner held these addresses too, and has let go without telling its clients.

        Earlier resets missed those clients, because their answers went to the partner.
        """
        self._receiver.catch_up()
        journal = self._receiver.journal
        for name in self._held:
            address = self._service.addresses[name]
            clients = [client for client, _ in journal.take_open(address)]
            self._late.setdefault(name, []).extend([*clients, *journal.take_closed(address)])
        self._stir()

    def _count_disowned(self) -> None:
        if self._lease.covered or self._heard.count:
            for name in self._disowned.keys() & self._held - set(self._lease.partner_addresses):
                self._losses[str(Loss.DISOWNED)] += self._disowned.pop(name)

    def _without_writes_elsewhere(self) -> set[Ends]:
        self._receiver.catch_up()
        replicas = self._receiver.journal.replicas()
        return {
            *((client.server, client.peer) for client in self._clients.circuits),
            *(circuit for circuit, replica in replicas if not replica.may_have_write_under_way),
        }

    def _obstacle(self) -> str:
        return self._protector.obstacle() or self._enrolment.complaint

    def _is_resting(self, address: str) -> bool:
        name, lease = self._homes[address], self._lease
        return name in lease.held and not any(move.home == name for move in lease.moves)

    async def _tick(self) -> NoReturn:
        while True:
            self._protector.tick(monotonic())
            self._stale.tick(monotonic())
            self._writers.tick(monotonic())
            self.moves.tick(monotonic())
            self._heard.tick(monotonic())
            self._count_disowned()
            self._close_taken()
            while self._late:
                name, clients = self._late.popitem()
                if name not in self._lease.partner_addresses:
                    self._takeovers[name].reset_strays(clients)
            with trio.CancelScope() as self._resting:
                await self._pause(_QUICK_TICK if self._protector.is_waiting else _TICK)

    async def _stand_by(self) -> NoReturn:
        while True:
            lost = self._lost
            for name, takeover in self._takeovers.items():
                if name in self._lost:
                    await takeover.prepare()
                elif name in self._held:
                    takeover.stay_open()
            if self._lost == lost:
                with trio.CancelScope() as self._standing_by:
                    await self._pause(_TICK)

    async def _pause(self, silences: float) -> None:
        if self._is_at_rest():
            with trio.move_on_after(_RESTING_TICK * self._service.silence):
                await self._stirred.wait()
        else:
            await trio.sleep(silences * self._service.silence)

    def _is_at_rest(self) -> bool:
        if self._protector.numbers or self._protector.is_waiting or self._writers:
            return False
        return (
            self._stirred_at + _REST_AFTER * self._service.silence < monotonic() < self._lease.until
        )

    def _stir(self) -> None:
        self._stirred.set()
        self._stirred_at, self._stirred = monotonic(), trio.Event()

    def _give_up(self, address: str) -> None:
        """While the address is still on this host, a reset could end what the partner resumes."""
        self._protector.abandon(address)
        self._stale.discard(address)
        self._take_writers(address)
        for client in self._clients.on_address(address):
            if client.is_held_for(LEAVING) and not self._protector.holds_writes_of(client):
                continue  # it only waits for the IOC to take its last writes
            # The partner counts those that it has been told of, as it resumes or resets them.
            is_mine = self._heard.has_heard(client) or not self._protector.is_known(client)
            if is_mine and not client.is_held_for(_TAKEN):
                self._losses[str(Loss.CONTESTED)] += 1
            client.hold(_TAKEN)
            for route in client.routes.values():
                route.discard()
            self._taken.setdefault(address, []).append(client)

    def _close_taken(self) -> None:
        """Each goes as soon as its reset can no longer harm the circuit that the partner has."""
        for address in list(self._taken):
            name = self._homes[address]
            both = {address, self._service.ioc_addresses.get(name)}
            if name in self._held or both.isdisjoint(_own_addresses()):
                self._reset_taken(address)

    def _reset_taken(self, address: str) -> None:
        for client in self._taken.pop(address, ()):
            client.reset("its address has moved to the partner")
        for writer in self._writers:
            if writer.client.server == address and writer.is_held_for(_TAKEN):
                writer.drop("its address has moved to the partner")
                self._stale.purge_soon()

    def _take_writers(self, address: str, is_meant: Callable[[ClientCircuit], bool] = bool) -> None:
        for writer in self._writers:
            if writer.client.server == address and is_meant(writer.client):
                writer.hold(_TAKEN)
                self._taken.setdefault(address, [])

    def _disown(self, name: str) -> None:
        """The partner may have had the address meanwhile, and gone on with these."""
        address = self._service.addresses[name]
        self._stale.discard(address)
        self._stale.on_doubt()
        tracked = filter(self._protector.is_tracked, self._protector.numbers)
        doubtful = [client for client in tracked if client.server == address]
        if count := sum(not client.is_held_for(_TAKEN) for client in doubtful):
            self._disowned[name] += count
        self._taken.setdefault(address, []).extend(doubtful)
        self._take_writers(address, self._protector.is_tracked)
        peers = [client.peer for client in self._taken[address]]
        self._reset_taken(address)
        self._takeovers[name].reset_strays(peers)

    def _on_captured(self, name: str, clients: list[ClientCircuit]) -> None:
        """If the address comes back before the partner has told of them, they are to be reset."""
        circuits = [Circuit(client.server, client.peer) for client in clients]
        self._receiver.journal.note_closed(circuits, monotonic())
        if name in self._held:
            self._takeovers[name].reset_strays([client.peer for client in clients])

    def _on_client(self, client: ClientCircuit, is_open: bool) -> None:
        if client.server in self._homes:
            self._stir()
            self._protector.on_client(client, is_open)
            self._enrolment.on_client(client, is_open)
            self._heard.on_client(client, is_open)
            if not is_open:
                self._writers.on_client_gone(client)
            if isinstance(client.aborted_for, Loss):
                self._losses[str(client.aborted_for)] += 1

    def _on_news(self, opened: list[Circuit]) -> None:
        self._prefetch.hurry()
        for circuit in opened:
            if (name := self._homes.get(circuit.address, "")) in self._held:
                self._late.setdefault(name, []).append(circuit.client)
                self._stir()


def _own_addresses() -> set[str]:
    return {interface.address for interface in interfaces()}
