"""A circuit that moves between two workers at any moment, and what must hold for its client.

The socket is handed over as it is. The workers' notes wait for as long as the input chooses.
"""

import contextlib
from collections import Counter, deque
from dataclasses import replace

from cagw.ca import dbr, wire
from cagw.ca.addresses import Address
from cagw.gateway.pair.circuits.circuit_state import state_of
from cagw.gateway.pair.circuits.resumption import RESTORING, SILENT, Resumer
from cagw.gateway.pair.circuits.stale_writes import StaleWrites
from cagw.gateway.pair.move import arrival
from cagw.gateway.pair.move.move_link import _NOTE, Crossing, Withdrawn
from cagw.gateway.pair.move.unfinished_requests import UnfinishedRequests, recall
from fuzz.world import HOST, NAMES, PVS, TCP, TIGHT, Client
from rig import client as ca

_NAMES = [b"x", b"x", b"image", b"old"]
_ANSWERED = (ca.READ_NOTIFY, ca.WRITE_NOTIFY)


def _as_received(note):
    return _NOTE.validate_json(note.model_dump_json())


class Traveller(Client):
    """No two of its requests have the same number. A write's value is its number.

    The IOC refuses a plain write whose value begins with a 1.
    """

    def __init__(self, world):
        super().__init__(world)
        self.number = self.refusals = 0
        # By number, the sid of each request and subscription that has yet to have an answer.
        self.awaited, self.subscriptions, self.written = {}, {}, {}
        self.left, self.owed, self.failures = set(), Counter(), []

    def on_message(self, message):
        command, _, _, p1, p2, payload = message
        has_failed = command == ca.ERROR or (command in _ANSWERED and p1 != ca.NORMAL)
        if command == ca.ERROR:
            command, _, _, _, _, p2 = wire.parse_error(payload)[0]
        if has_failed and command != ca.WRITE:
            self.failures.append(message[:5])
        if command == ca.WRITE:
            self.refusals -= 1
        elif command in _ANSWERED:
            assert self.awaited.pop(p2, None), f"it has had its answer: {message[:5]}"
        elif command == ca.EVENT_ADD:
            self.awaited.pop(p2, None)
        elif command in (ca.ECHO, ca.READ_SYNC):
            self.owed[command] -= 1
            assert self.owed[command] >= 0, message
        elif command == ca.SERVER_DISCONN:
            self.left.update(sid for sid, cid in self.cids.items() if cid == p1)
        else:
            super().on_message(message)

    def step(self, choices):
        self.number += 1
        sids, number = [sid for sid in self.cids if sid not in self.left], self.number
        if not sids or choices.rarely(12):
            self.create(choices.pick(_NAMES))
            return
        sid = choices.pick(sids)
        port, dtype, most = PVS[NAMES[self.cids[sid] % len(NAMES)]]
        count = min(most, choices.pick([8, self._world.max_array_bytes // 8]))
        match choices.below(16):
            case 0 | 1 | 2 | 3 | 4 | 5 | 6 as kind:
                command = ca.WRITE if kind < 4 else ca.WRITE_NOTIFY
                is_bad = kind == 0 and choices.rarely(2)
                value = (bytes([is_bad]) + number.to_bytes(7)).ljust(dbr.size_of(dtype, count))
                self.unsent += ca.pack(command, dtype, count, sid, number, value)
                self.written[number] = port
                self.refusals += is_bad
                self.awaited |= {number: sid} if command == ca.WRITE_NOTIFY else {}
            case 7 | 8 | 9:
                self.unsent += ca.pack(ca.READ_NOTIFY, dtype, count, sid, number)
                self.awaited[number] = sid
            case 10 | 11:
                self.unsent += ca.pack(ca.EVENT_ADD, dtype, count, sid, number, ca.mask_payload(5))
                self.awaited[number] = self.subscriptions[number] = sid
            case 12 if self.subscriptions:
                number, sid = self.subscriptions.popitem()
                self.unsent += ca.pack(ca.EVENT_CANCEL, dtype, count, sid, number)
                self.awaited.pop(number, None)
            case 13 if choices.rarely(2):
                self.unsent += ca.pack(ca.CLEAR_CHANNEL, 0, 0, sid, self.cids[sid])
                self.left.add(sid)
            case 14:
                self.unsent += ca.pack(choices.pick([ca.EVENTS_OFF, ca.EVENTS_ON]))
            case _:
                self.unsent += ca.pack(command := choices.pick([ca.ECHO, ca.ECHO, ca.READ_SYNC]))
                self.owed[command] += 1


class Move:
    """Does in turn what `Departure` and `Arrival` do for one circuit."""

    def __init__(self, client, worker):
        old, self._notes, self._withdrawn = client.circuit, deque(), deque()
        self._is_restored = self._is_finished = self._is_over = False
        recalled, state = recall(old, False), state_of(old)
        crossing = replace(
            state,
            unparsed_input=recalled + state.unparsed_input + old.unparsed_input(),
            unsent_output=b"".join(old.unsent_output()),
        )
        ((_, crossing),) = _as_received(Crossing(circuits=[(TCP, crossing)])).circuits
        sock = old.sock.dup()
        stale = StaleWrites(old.pump, (), 1, lambda address: True)
        self._unfinished = UnfinishedRequests(
            old, state, 0, self._notes.append, self._on_finished, stale
        )
        self._unfinished.confirm_routes(False)
        resumer = Resumer(worker._pump, worker.clients, worker.guard, worker._table, worker._role)
        self._new = resumer.resume(sock, Address(HOST, 5064), crossing, self._withdraw)
        client.circuit = self._new.client
        client.circuit.release(SILENT)

    def advance(self, is_late=False):
        """False if it has to wait, or is over. Notes may have come before a late restoration."""
        new = self._new
        if not self._is_restored:
            if new._awaited:
                return False
            with contextlib.suppress(StopIteration):
                new.restore().send(None)
            self._is_restored = True
            while is_late and self._notes:
                arrival._apply(new, _as_received(self._notes.popleft()))
            if self._is_over:
                new.on_source_lost()
            else:
                self._unfinished.start_tidying()
            new.client.release(RESTORING)
        elif self._is_over:
            return False
        elif self._notes:
            arrival._apply(new, _as_received(self._notes.popleft()))
        elif self._withdrawn:
            note = self._withdrawn.popleft()
            if not self._is_finished:
                self._unfinished.withdraw(note)
        elif self._is_finished:
            self._is_over = True
            new.on_source_lost()
        else:
            return False
        return True

    def lose_link(self):
        if not self._is_over:
            self._is_over = True
            if not self._is_finished:
                self._unfinished.abandon()
            if self._is_restored:
                self._new.on_source_lost()

    def _withdraw(self, sid, ioid):
        self._withdrawn.append(Withdrawn(circuit=0, sid=sid, ioid=ioid))

    def _on_finished(self, number):
        self._is_finished = True


def travel(choices, world):
    client, moves = world.add_client(Traveller), []
    for name in _NAMES[1:]:
        client.create(name)
    world.settle()
    fault = choices.pick([None, None, "link", "ioc"])
    while choices and client.is_open:
        circuit, iocs = client.circuit, [ioc for ioc in world.iocs if ioc.is_open]
        match choices.below(16):
            case 0 | 1 if not (circuit.closed or circuit.is_skipping):
                if not circuit.is_held_for(RESTORING):
                    (other,) = [it for it in world.workers if it._pump is not circuit.pump]
                    circuit.hold("moving")
                    if choices.rarely(2):
                        world.settle()  # while the driver captures it
                    moves += [] if circuit.closed else [Move(client, other)]
            case 2 | 3 | 4 if moves:
                choices.pick(moves[-3:]).advance(choices.rarely(2))
            case 5 if iocs:
                choices.pick(iocs).is_working ^= True
            case 6 if iocs:
                choices.pick(iocs).finish_puts()
            case 7 if fault == "link" and moves:
                choices.pick(moves[-3:]).lose_link()
            case 7 if fault == "ioc" and iocs and choices.rarely(3):
                choices.pick(iocs).close()
            case 8 if choices.rarely(3):
                client.is_reading ^= True
            case _:
                client.step(choices)
        match choices.below(4):
            case 0 | 1:
                world.settle()
            case 2:
                client.write(choices.below(64) if choices.rarely(2) else None)
                world.make_pass()
    _come_to_rest(world, client, moves)
    _check(world, client, fault)


def _come_to_rest(world, client, moves):
    client.unsent += ca.pack(ca.EVENTS_ON)
    idle = 0
    while idle < 4:
        for peer in world.peers:
            peer.is_reading = peer.is_working = True
        world.settle()
        world.wait(0.3)
        busy = [ioc for ioc in world.iocs if ioc.is_open and ioc.puts]
        for ioc in busy:
            ioc.finish_puts()
        for move in moves:
            busy += iter(move.advance, False)
        idle = 0 if busy or (client.is_open and client.circuit.stalled) else idle + 1
        assert world.now < 2000, "the circuit never comes to rest"


def _check(world, client, fault):
    executed = [(port, int.from_bytes(value[1:])) for port, value in world.writes]
    assert len(executed) == len({*executed}), "a write was repeated"
    assert fault or not client.failures
    if client.is_open:
        assert not {*client.awaited.values()} - client.left, f"no answer to {client.awaited}"
        assert not +client.owed
        assert fault or client.left or client.refusals == 0
    if fault == "ioc":
        return
    for wanted in {port for port, _ in executed}:
        numbers = [number for port, number in executed if port == wanted]
        assert numbers == sorted(numbers), "a write overtook another"
    if client.is_open:
        assert {(port, number) for number, port in client.written.items()} == {*executed}
    else:
        assert fault or client.circuit.pump.limits is TIGHT, "it was disconnected"
