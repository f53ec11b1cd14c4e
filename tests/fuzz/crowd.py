"""Clients that share an IOC's circuits while those freeze, thaw and die, and what must hold.

Each client must see what a circuit of its own would show: its requests take effect in order, each
has one answer, and no write is made after an earlier one was lost.
"""

from dataclasses import replace
from functools import partial

from cagw.ca import dbr
from cagw.gateway.setup.limits import Limits, Overload
from fuzz.moving import Traveller
from fuzz.world import LONG_NAME, NAMES, PVS, Ioc, World
from rig import client as ca

_NAMES = [b"x", b"image", LONG_NAME, b"old", b'x.{"dec":{"n":2}}']
_LIMITS = [
    Limits(),
    Limits(max_open_mb=0.02, max_backlog_mb=0.001),
    Limits(max_open_mb=0.06, max_backlog_mb=0.02),
]


class Witness(Ioc):
    """A read with a timestamp is answered with the number of writes made so far.

    As a gateway does, it may put those answers off, and go on with later requests.
    """

    def __init__(self, world, port):
        super().__init__(world, port)
        self.is_deferring, self.deferred = False, []

    def catch_up(self):
        """True if it had anything left to answer."""
        was_behind = bool(self.puts or self.deferred)
        self.finish_puts()
        while self.deferred:
            self.say(*self.deferred.pop(0))
        return was_behind

    def send_value(self, request):
        command, dtype, count, _, number, _ = request
        if dtype == ca.TIME_DOUBLE:
            value = len(self._world.writes).to_bytes(8).ljust(dbr.size_of(dtype, count))
            reply = command, dtype, count, ca.NORMAL, number, value
            if self.is_deferring:
                self.deferred.append(reply)
            else:
                self.say(*reply)
        else:
            super().send_value(request)


class Square(World):
    ioc_kind = Witness

    def __init__(self, choices):
        super().__init__(choices)
        self._options = replace(self._options, cache=False, limits=choices.pick(_LIMITS))
        self.may_defer = choices.rarely(3)

    def make_pass(self):
        has_worked = super().make_pass()
        for peer in self.peers:
            if isinstance(peer, Member):
                peer.note_shortcuts()
        return has_worked


class Member(Traveller):
    def __init__(self, world):
        super().__init__(world)
        self.number = len(world.peers) * 100_000
        # By number: each read's sid, and how many writes had been made when it was answered.
        self.reads, self.seen = {}, {}
        # By number: each write's sid, and the last that had been given out when it arrived.
        # One that crossed the news of its channel's end is left out.
        self.taken = {}
        self._find, self.circuit._ordered_channel = self.circuit._ordered_channel, self._note_write
        # By number, the small writes that are still unread: where each ends, and its sid.
        self._unread, self._last_sid = {}, 0
        for name in _NAMES:
            self.create(name)

    def on_message(self, message):
        if message.command == ca.READ_NOTIFY and message.p2 in self.reads:
            self.seen[message.p2] = int.from_bytes(message.payload[:8])
        super().on_message(message)

    def name_of(self, sid):
        return NAMES[self.cids[sid] % len(NAMES)]

    def step(self, choices):
        sids = [sid for sid in self.cids if sid not in self.left]
        if not sids or choices.rarely(16):
            self.create(choices.pick(_NAMES))
        elif choices.rarely(3):
            sid = choices.pick(sids)
            _, _, most = PVS[self.name_of(sid)]
            count = min(most, self._world.max_array_bytes // 8 - 2)
            for _ in range(choices.pick([1, 1, 2, 8])):
                self.number += 1
                self.unsent += ca.pack(ca.READ_NOTIFY, ca.TIME_DOUBLE, count, sid, self.number)
                self.awaited[self.number] = self.reads[self.number] = sid
        else:
            start = len(self.unsent)
            super().step(choices)
            (sent,) = ca.unpack_all(self.unsent[start:])
            if sent.command == ca.WRITE and len(sent.payload) <= 16384:
                self._unread[sent.p2] = self.sent + len(self.unsent), sent.p1
            if sent.command == ca.READ_SYNC:  # it would keep most of the rest out of the routes
                del self.unsent[start:]
                self.owed[ca.READ_SYNC] -= 1

    def note_shortcuts(self):
        """A write that has been read without `_note_write` has taken the relay's shortcut."""
        for number, (end, sid) in list(self._unread.items()):
            if end <= self.circuit.consumed and not self.circuit.closed:
                self.taken[number] = sid, self._last_sid
                del self._unread[number]
        self._last_sid = self.circuit.last_sid

    def _note_write(self, header):
        if header.command == ca.WRITE:
            self._unread.pop(header.p2, None)
        if header.command in (ca.WRITE, ca.WRITE_NOTIFY) and header.p1 in self.circuit.channels:
            self.taken[header.p2] = header.p1, self.circuit.last_sid
        return self._find(header)


def mingle(choices, world):
    everyone = [world.add_client(Member) for _ in range(3)]
    present, may_lose = everyone.copy(), choices.rarely(2)
    world.settle()
    while choices:
        client, iocs = choices.pick(present), [ioc for ioc in world.iocs if ioc.is_open]
        match choices.below(32):
            case 0 | 1 | 2 if iocs:
                choices.pick(iocs).is_working ^= True
            case 3 if iocs:
                choices.pick(iocs).is_reading ^= True
            case 4 | 5 if iocs:
                choices.pick(iocs).catch_up()
            case 6 if iocs and may_lose:
                ioc = choices.pick(iocs)
                ioc.inbox.clear()
                ioc.close()
                world.settle()
            case 7 | 8:
                client.is_reading ^= True
            case 9 if choices.rarely(2):
                world.settle()
                choices.pick([client.close, partial(client.circuit.abort, "it is expelled")])()
                present[present.index(client)] = newcomer = world.add_client(Member)
                everyone.append(newcomer)
            case 10:
                world.wait(choices.pick([0.3, 0.3, 2.1, 20 if may_lose else 0.3]))
            case 11 | 12 if iocs and world.may_defer:
                choices.pick(iocs).is_deferring ^= True
            case _:
                client.step(choices)
        if choices.rarely(2):
            world.settle()
    _come_to_rest(world, everyone)
    may_lose |= bool(world.worker._pump.meters.overloads[Overload.hungIocs])
    for client in everyone:
        _check_order(world, client, may_lose)
        _check_answers(client, may_lose)
        _check_counters(world, client.circuit)


def _come_to_rest(world, clients):
    for client in clients:
        client.unsent += ca.pack(ca.EVENTS_ON)
    idle = 0
    while idle < 10:
        for peer in world.peers:
            peer.is_reading = peer.is_working = True
        world.wait(0.3)
        busy = [ioc for ioc in world.iocs if ioc.is_open and ioc.catch_up()]
        idle = 0 if busy else idle + 1


def _record(name):
    return name.partition(b".")[0]


def _check_order(world, client, may_lose):
    executed = [int.from_bytes(value[1:]) for _, value in world.writes]
    made = {number: index for index, number in enumerate(executed) if number in client.written}
    assert len(executed) == len({*executed}), "a write was repeated"
    for wanted in {*client.written.values()}:
        writes = [number for number, port in client.written.items() if port == wanted]
        writes = [number for number in writes if number in client.taken]
        places = [made[number] for number in writes if number in made]
        assert places == sorted(places), "a write overtook another"
        for read, seen in client.seen.items():
            if PVS[name := client.name_of(client.reads[read])][0] == wanted:
                for write in (number for number in writes if number in made):
                    # A read that has been set aside may be overtaken, but not on its own record.
                    is_apart = _record(client.name_of(client.taken[write][0])) != _record(name)
                    if not (world.may_defer and is_apart and read < write):
                        assert (write < read) == (made[write] < seen), f"{read} and {write} swapped"
        for lost in (number for number in writes if number not in made):
            later = [it for it in writes if it > lost and it in made]
            unwarned = [it for it in later if client.taken[it][0] <= client.taken[lost][1]]
            assert not unwarned, f"writes {unwarned} were made without write {lost}"
    assert may_lose or {*made} == {*client.taken}, "a write was lost"


def _check_answers(client, may_lose):
    if client.is_open:
        assert not {*client.awaited.values()} - client.left, f"no answer to {client.awaited}"
        assert not +client.owed
        assert may_lose or not client.failures
        assert may_lose or {*client.written} == {*client.taken}


def _check_counters(world, circuit):
    assert not (circuit.borrowed or circuit.open_echoes or circuit.opening)
    assert circuit.closed or not circuit.stalled
    assert circuit not in world.clients.departed
    assert not any(channel.pv.open_puts for channel in circuit.channels.values())
    for route in circuit.routes.values():
        assert not (route.queue or route.reads or route.aside or route.fences)
        assert not (route._queued_bytes or route.awaited_bytes)
        assert not (route.is_switching or route._is_sounding)
