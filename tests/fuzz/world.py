"""Real workers on a simulated clock, with clients and IOCs at the ends of socket pairs.

None of their tasks runs and they connect to nothing, so no address in an input is ever used.
"""

import contextlib
import logging
import socket
import struct
import sys
from collections import deque
from types import SimpleNamespace
from unittest import mock

import trio

from cagw.ca import dbr
from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.setup.limits import Limits
from cagw.gateway.setup.options import Options
from cagw.gateway.setup.settings import settle
from cagw.gateway.upstream.pv import PvState
from cagw.gateway.worker import Worker
from cagw.lab.hosts.loopback import confined_environment
from cagw.policy.access_file import parse_access_file
from cagw.policy.engine import Policy
from cagw.policy.pvlist import parse_pvlist
from cagw.rmt.ipc.tcp_state import TcpState, Window
from cagw.system import logs
from rig import client as ca

HOST = "127.0.0.1"
PEER = Address(HOST, 9)
TCP = TcpState(PEER, 1448, 7, 7, True, 0, Window(*[0] * 5), 0, 0)
NEW_IOC, OLD_IOC = 1, 2
VERSIONS = {NEW_IOC: 13, OLD_IOC: 11}
LONG_NAME = b"long" * 130
# The port of each PV's IOC, its type and its size.
PVS = {
    b"x": (NEW_IOC, ca.DOUBLE, 1),
    b"image": (NEW_IOC, ca.DOUBLE, 3000),
    b"old": (OLD_IOC, ca.CHAR, 300),
    b"guarded": (NEW_IOC, ca.ENUM, 1),
    b'x.{"dec":{"n":2}}': (NEW_IOC, ca.DOUBLE, 1),
    b"permit": (NEW_IOC, ca.DOUBLE, 1),
    LONG_NAME: (NEW_IOC, ca.DOUBLE, 1),
}
NAMES = [*PVS, b"gw:report1Flag", b"gw:policy", b"gw:fd.DESC", b"secret", b"missing", b""]
PVLISTS = [
    parse_pvlist(f".* ALLOW Logged\nx ALLOW\nguarded ALLOW Guarded\n{denied} DENY", "pvlist")
    for denied in ("secret", r"image\|old")
]
ACCESS = parse_access_file(
    """ASG(DEFAULT) { RULE(1,WRITE) }
    ASG(Logged) { RULE(1,WRITE,TRAPWRITE) }
    ASG(Guarded) { INPA(permit) RULE(1,WRITE) { CALC("A>0") } }""",
    "access",
)
TIGHT = Limits(
    max_channels=12,
    max_subscriptions=8,
    max_duplicates=6,
    max_request_rate=4,
    max_open_mb=0.02,
    max_backlog_mb=0.001,
    max_held_mb=0.04,
    max_unfound=4,
    message_timeout=1,
)
FROM_SERVERS = {0, 1, 3, 6, 10, 11, 12, 14, 15, 18, 19, 22, 23, 26, 27}
CLOCKED = [
    module
    for name, module in sys.modules.items()
    if name.startswith("cagw.gateway.") and hasattr(module, "monotonic")
]


def marker(name):
    """Every byte of a PV's value, so that one which goes astray shows."""
    return NAMES.index(name) + 1


class Peer:
    def __init__(self):
        self.sock, self.far = socket.socketpair()
        self.sock.setblocking(False)
        self.far.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 8192)
        self.unsent, self.unread, self.transcript = bytearray(), bytearray(), bytearray()
        self.is_open = self.is_reading = True
        self.sent = 0

    def write(self, size=None):
        with contextlib.suppress(OSError):
            if sent := self.unsent and self.sock.send(self.unsent[:size]):
                del self.unsent[:sent]
                self.sent += sent
                return True
        return False

    def read(self):
        if not (self.is_open and self.is_reading):
            return False
        try:
            data = self.sock.recv(1 << 16)
        except BlockingIOError:
            return False
        except ConnectionError:
            data = b""
        self.unread += data
        self.transcript += data
        while message := ca.unpack(self.unread):
            assert len(message.payload) % 8 == 0, message
            self.on_message(message)
        if not data:
            self.close()
        return True

    def close(self):
        self.is_open = False
        self.sock.close()


class Client(Peer):
    """A cid says which name it is for, and a request's id which sid."""

    def __init__(self, world):
        super().__init__()
        self.circuit = world.clients.adopt(self.far, PEER, Address(HOST, 5064))
        self.cids, self.values, self.created = {}, [], 0
        self.is_orderly = True
        self._world = world

    def create(self, name, version=13):
        self.created += 1
        cid = self.created * len(NAMES) + NAMES.index(name)
        self.unsent += ca.pack(ca.CREATE_CHAN, 0, 0, cid, version, name + b"\0")

    def on_message(self, message):
        command, _, _, p1, p2, payload = message
        assert command in FROM_SERVERS, message
        if command == ca.CREATE_CHAN:
            assert p2 not in self.cids, message
            self.cids[p2] = p1
        elif command in (ca.READ_NOTIFY, ca.EVENT_ADD) and p1 == ca.NORMAL and payload:
            self.values.append(payload)
            if self.is_orderly and self._world.is_truthful:
                name = NAMES[self.cids[p2 // 4] % len(NAMES)]
                assert name not in PVS or name == b"permit" or payload[0] == marker(name), message


class Ioc(Peer):
    """It fails an assertion where a real one would drop the circuit."""

    def __init__(self, world, port):
        super().__init__()
        self.port, self.version = port, VERSIONS.get(port, 13)
        self.inbox, self.history = deque(), deque([ca.Message(0, 0, 13, 0, 0, b"")], 12)
        self.channels, self.monitors, self.puts, self.gone = {}, {}, {}, set()
        self.is_working = True
        self._world, self._last_sid = world, 100

    def on_message(self, message):
        self.inbox.append(message)
        self.history.append(message)

    def say(self, *fields):
        self.history.extend(ca.unpack_all(data := ca.pack(*fields)))
        self.unsent += data

    def work(self):
        if has_work := bool(self.inbox and self.is_working):
            self._serve(self.inbox.popleft())
        return has_work

    def send_value(self, request):
        command, dtype, count, sid, number, _ = request
        name, _ = self.channels[sid]
        if count > PVS[name][2]:
            self.refuse(request)
            return
        count = count or PVS[name][2]
        value = bytes([marker(name)]) * dbr.size_of(dtype, count)
        if name == b"permit" and dtype == dbr.STS_DOUBLE:
            value = bytes(8) + ca.doubles(self._world.permit)
        self.say(command, dtype, count, ca.NORMAL, number, value)

    def refuse(self, request):
        cid = self.channels.get(request.p1, (b"", 0))[1]
        self.say(ca.ERROR, 0, 0, cid, 176, ca.pack(*request[:5]) + b"no\0")

    def finish_puts(self):
        while self.puts:
            _, (command, dtype, count, _, number, _) = self.puts.popitem()
            self.say(command, dtype, count, ca.NORMAL, number)

    def drop_channel(self, sid):
        self.monitors = {key: it for key, it in self.monitors.items() if it.p1 != sid}
        self.puts.pop(sid, None)
        return self.channels.pop(sid)[1]

    def _serve(self, request):
        command, dtype, count, sid, number, payload = request
        if command == ca.VERSION:
            self.say(command, 0, self.version)
        elif command == ca.ECHO:
            self.say(command)
        elif command == ca.CREATE_CHAN and (name := payload.strip(b"\0")) in PVS:
            self._last_sid += 1
            self.channels[self._last_sid] = name, sid
            self.say(ca.ACCESS_RIGHTS, 0, 0, sid, 3)
            self.say(command, *PVS[name][1:], sid, self._last_sid)
        elif command == ca.CREATE_CHAN:
            self.say(ca.CREATE_CH_FAIL, 0, 0, sid)
        elif command in (ca.CLIENT_NAME, ca.HOST_NAME) or sid in self.gone:
            pass
        elif fault := self._fault(request):
            assert not self._world.is_truthful, f"{fault}: {request[:5]}"
        elif command == ca.CLEAR_CHANNEL:
            self.say(command, 0, 0, sid, self.drop_channel(sid))
        elif command == ca.EVENT_CANCEL:
            del self.monitors[number]
            self.say(ca.EVENT_ADD, dtype, count, sid, number)
        elif command not in (ca.WRITE, ca.WRITE_NOTIFY):
            if command == ca.EVENT_ADD:
                self.monitors[number] = request
            self.send_value(request)
        else:
            self._world.writes.append((self.port, payload[:8]))
            if command == ca.WRITE_NOTIFY:
                self.puts[sid] = request
            elif payload[0] % 2:
                self.refuse(request)

    def _fault(self, request):
        command, dtype, count, sid, number, payload = request
        if sid not in self.channels or dtype >= dbr.TYPE_COUNT:
            return "an unknown channel or type"
        if command in (ca.WRITE, ca.WRITE_NOTIFY):
            is_second = command == ca.WRITE_NOTIFY and sid in self.puts
            return (is_second or len(payload) < dbr.size_of(dtype, count or 1)) and "a bad write"
        if command == ca.EVENT_CANCEL:
            return number not in self.monitors and "an unknown subscription"
        if command == ca.EVENT_ADD and not 0 < struct.unpack(">12xH2x", payload)[0] < 256:
            return "a bad mask"
        return command != ca.CLEAR_CHANNEL and self.version < 13 and not count and "a count of 0"


class World(logging.Handler):
    """Clients connect to the first worker."""

    ioc_kind = Ioc

    def __init__(self, choices, nodes=1):
        super().__init__()
        self.peers, self.iocs, self.errors, self._nodes = [], [], [], nodes
        # As the IOCs executed them: the port, and the start of the value.
        self.writes = []
        self.is_truthful, self.permit = True, 1.0
        # With a coarse tick, passes run out of time in the middle of their input.
        self.now, self._tick = 1000.0, choices.pick([1e-7, 1e-7, 2e-3])
        self._variables = {"EPICS_CA_AUTO_ARRAY_BYTES": choices.pick(["YES", "YES", "YES", "NO"])}
        self._options = Options(
            sip=HOST,
            cip=HOST,
            prefix="gw",
            cache=choices.rarely(2),
            mask=choices.pick([None, None, "l"]),
            limits=TIGHT if choices.rarely(3) else Limits(),
        )

    def emit(self, record):
        if record.levelno >= logging.ERROR or not record.getMessage().isprintable():
            self.errors.append(self.format(record))

    def run(self, act):
        """After `act`, the gateway must still serve, and then let go of everything."""

        async def main():
            self._start()
            act(self)
            self._check_recovery()
            self._check_emptiness()

        with contextlib.ExitStack() as self._stack:
            logger = logging.getLogger("cagw")
            for owner, name, value in [
                *((module, "monotonic", self._monotonic) for module in CLOCKED),
                (sys.modules["cagw.gateway.upstream.iocs"], "start_connecting", self._connect),
                (sys.modules["cagw.gateway.downstream.clients"], "_SOCKET_OPTIONS", ()),
                (logger, "handlers", [self]),
                (logger, "propagate", False),
            ]:
                self._stack.enter_context(mock.patch.object(owner, name, value))
            self._stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logs.DETAIL)
            trio.run(main)

    def add_client(self, kind=Client):
        self.peers.append(client := kind(self))
        self._stack.callback(client.close)
        return client

    def make_pass(self):
        has_worked = False
        for pump in (worker._pump for worker in self.workers):
            has_worked |= pump.make_pass(0)
            pump.finish_pass()
        assert not self.errors, self.errors[0]
        return has_worked

    def settle(self):
        for _ in range(20_000):
            moved = [self.make_pass(), *map(self._answer_searches, self.workers)]
            for peer in self.peers:
                moved += [peer.write(), peer.read()]
            for ioc in self.iocs:
                moved += iter(ioc.work, False)
            if not any(moved):
                return
        raise AssertionError("the gateway never comes to rest")

    def wait(self, seconds):
        self.now += seconds
        for worker in self.workers:
            worker._pump.gradually(worker._sweep(self.now))
        self.settle()

    def _start(self):
        settings = settle(self._options, Environment(confined_environment(1) | self._variables))
        self.max_array_bytes = settings.max_array_bytes
        self.workers = [self._new_worker(settings) for _ in range(self._nodes)]
        self.worker, self.clients = self.workers[0], self.workers[0].clients

    def _new_worker(self, settings):
        pump = self._stack.enter_context(contextlib.closing(Pump(settings.limits)))
        worker = Worker(settings, pump, [], Policy(PVLISTS[0], ACCESS), AddressList("ignored", []))
        worker.put_log.file = SimpleNamespace(write=self._on_put_line, dropped=0)
        return worker

    def _on_put_line(self, line):
        assert line.isprintable(), line

    def _monotonic(self):
        self.now += self._tick
        return self.now

    def _connect(self, address):
        self.iocs.append(ioc := self.ioc_kind(self, address.port))
        self.peers.append(ioc)
        self._stack.callback(ioc.close)
        return ioc.far

    def _answer_searches(self, worker):
        searches = ca.unpack_all(b"".join(worker._queue.take(self.now, 32, 1024)))
        found = [
            (it.p2, PVS[name][0]) for it in searches if (name := it.payload.strip(b"\0")) in PVS
        ]
        for number, port in found:
            reply = ca.pack(ca.SEARCH, port, 0, 2**32 - 1, number, VERSIONS[port].to_bytes(2))
            worker._searcher._on_datagram(reply, (HOST, port))
        worker._pump.finish_pass()
        return bool(found)

    def _check_recovery(self):
        for peer in self.peers:
            peer.is_reading = peer.is_working = True
        for ioc in [] if self.is_truthful else self.iocs:
            ioc.close()
        self.wait(20)
        self.wait(20)
        for _ in range(3):
            client = self.add_client()
            client.create(b"x")
            self.wait(0)
            if client.cids:
                break
            self.wait(20)
        client.unsent += ca.pack(ca.READ_NOTIFY, ca.DOUBLE, 1, 1, 4)
        self.settle()
        assert client.values == [bytes([marker(b"x")]) * 8]

    def _check_emptiness(self):
        clients = [peer for peer in self.peers if isinstance(peer, Client)]
        nodes = self.workers
        for worker in self.workers:
            worker._keeper.inputs.watch(set())
        for client in clients:
            client.close()
        for _ in range(200):
            self.wait(10_000)
            is_owed = any(client.circuit.borrowed for client in clients)
            if not any(is_owed or it.clients.circuits or it._table.count(*PvState) for it in nodes):
                break
        assert not any(it.clients.circuits for it in nodes)
        assert not any(it._table.count(*PvState) for it in nodes)
        assert not any(client.circuit.borrowed for client in clients)
        for circuit in (it for worker in self.workers for it in worker._iocs._circuits.values()):
            assert not (circuit.channels or circuit.subscriptions or circuit.requests)
        assert not any(ioc.channels for ioc in self.iocs if ioc.is_open)
