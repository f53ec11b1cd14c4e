"""A CA client that shows every byte. It shares no code with the gateway."""

import itertools
import socket
import struct
import time
from collections import namedtuple

from rig.processes import PATIENCE

VERSION, EVENT_ADD, EVENT_CANCEL, READ, WRITE, SEARCH = 0, 1, 2, 3, 4, 6
EVENTS_OFF, EVENTS_ON, READ_SYNC, ERROR, CLEAR_CHANNEL, BEACON, NOT_FOUND = range(8, 15)
READ_NOTIFY, REPEATER_CONFIRM, CREATE_CHAN, WRITE_NOTIFY = 15, 17, 18, 19
CLIENT_NAME, HOST_NAME, ACCESS_RIGHTS, ECHO, REPEATER_REGISTER = range(20, 25)
CREATE_CH_FAIL, SERVER_DISCONN = 26, 27
STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
TIME_DOUBLE, PUT_ACKT, PUT_ACKS, STSACK_STRING, CLASS_NAME = 20, 35, 36, 37, 38
VALUE, LOG, ALARM, PROPERTY = 1, 2, 4, 8
NORMAL = 1

Channel = namedtuple("Channel", "cid sid dtype count rights")


class Message(namedtuple("Message", "command dtype count p1 p2 payload")):
    @property
    def number(self):
        return struct.unpack_from(">d", self.payload, 16 if self.dtype == TIME_DOUBLE else 0)[0]

    @property
    def text(self):
        return self.payload.partition(b"\0")[0].decode()


def pack(command, dtype=0, count=0, p1=0, p2=0, payload=b"", size=None):
    payload += bytes(-len(payload) % 8)
    size = len(payload) if size is None else size
    if size >= 0xFFFF or count >= 0xFFFF:
        return struct.pack(">HHHHIIII", command, 0xFFFF, dtype, 0, p1, p2, size, count) + payload
    return struct.pack(">HHHHII", command, size, dtype, count, p1, p2) + payload


def unpack(buffer):
    """Remove the first message from a bytearray, or return None."""
    if len(buffer) < 16:
        return None
    command, size, dtype, count, p1, p2 = struct.unpack_from(">HHHHII", buffer)
    start = 16
    if size == 0xFFFF:
        if len(buffer) < 24:
            return None
        (size, count), start = struct.unpack_from(">II", buffer, 16), 24
    if len(buffer) < start + size:
        return None
    payload = bytes(buffer[start : start + size])
    del buffer[: start + size]
    return Message(command, dtype, count, p1, p2, payload)


def unpack_all(data):
    buffer = bytearray(data)
    return list(iter(lambda: unpack(buffer), None))


def doubles(*values):
    return struct.pack(f">{len(values)}d", *values)


def mask_payload(mask):
    return struct.pack(">12xH2x", mask)


class Circuit:
    def __init__(
        self, address, user="alice", host="desk", version=13, receive_buffer=None, source=None
    ):
        self.sock = socket.socket()
        if receive_buffer:
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        if source:
            self.sock.bind((source, 0))
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock.settimeout(PATIENCE)
        self.sock.connect(address)
        self.version = version
        self.inbox = []
        self._buffer = bytearray()
        self._ids = itertools.count(1000)
        self.sock.sendall(
            pack(VERSION, 0, version)
            + pack(CLIENT_NAME, payload=user.encode() + b"\0")
            + pack(HOST_NAME, payload=host.encode() + b"\0")
        )

    def close(self):
        self.sock.close()

    def send(self, *fields, **options):
        self.sock.sendall(pack(*fields, **options))

    def receive(self):
        while (message := unpack(self._buffer)) is None:
            data = self.sock.recv(1 << 20)
            if not data:
                raise EOFError
            self._buffer += data
        return message

    def take(self, wanted):
        for index, message in enumerate(self.inbox):
            if wanted(message):
                return self.inbox.pop(index)
        while not wanted(message := self.receive()):
            self.inbox.append(message)
        return message

    def expect(self, command):
        return self.take(lambda message: message.command == command)

    def answer(self, number):
        """The next reply, event or error for a request's id."""

        def wanted(message):
            if message.command == ERROR:
                return message.payload[12:16] == number.to_bytes(4)
            return (
                message.command in (EVENT_ADD, READ, READ_NOTIFY, WRITE_NOTIFY)
                and message.p2 == number
            )

        return self.take(wanted)

    def echo(self):
        self.send(ECHO)
        return self.expect(ECHO)

    def is_closed_by_peer(self):
        try:
            while True:
                self.receive()
        except (EOFError, ConnectionError):
            return True

    def try_open(self, name):
        cid = next(self._ids)
        self.send(CREATE_CHAN, 0, 0, cid, self.version, name.encode() + b"\0")
        outcomes = CREATE_CHAN, CREATE_CH_FAIL, SERVER_DISCONN
        reply = self.take(lambda m: m.command in outcomes and m.p1 == cid)
        if reply.command != CREATE_CHAN:
            return None
        rights = self.take(lambda m: m.command == ACCESS_RIGHTS and m.p1 == cid).p2
        return Channel(cid, reply.p2, reply.dtype, reply.count, rights)

    def open(self, name):
        """On a busy machine a gateway may give up before the IOC answers. libca asks again too."""
        deadline = time.monotonic() + PATIENCE
        while (channel := self.try_open(name)) is None:
            assert time.monotonic() < deadline, f"{name} does not connect"
            time.sleep(0.01)
        return channel

    def clear(self, channel):
        self.send(CLEAR_CHANNEL, 0, 0, channel.sid, channel.cid)
        return self.expect(CLEAR_CHANNEL)

    def request(self, command, channel, dtype=DOUBLE, count=1, payload=b""):
        number = next(self._ids)
        self.send(command, dtype, count, channel.sid, number, payload)
        return number

    def read(self, channel, dtype=DOUBLE, count=1):
        return self.answer(self.request(READ_NOTIFY, channel, dtype, count))

    def write(self, channel, *values):
        self.send(WRITE, DOUBLE, len(values), channel.sid, channel.cid, doubles(*values))

    def start_put(self, channel, *values):
        return self.request(WRITE_NOTIFY, channel, DOUBLE, len(values), doubles(*values))

    def put(self, channel, *values):
        return self.answer(self.start_put(channel, *values)).p1

    def subscribe(self, channel, dtype=DOUBLE, count=1, mask=VALUE | ALARM):
        return self.request(EVENT_ADD, channel, dtype, count, mask_payload(mask))

    def numbers_until(self, subscription, last):
        seen = [self.answer(subscription).number]
        while seen[-1] != last:
            seen.append(self.answer(subscription).number)
        return seen

    def get(self, name):
        channel = self.open(name)
        value = self.read(channel).number
        self.clear(channel)
        return value


Found = namedtuple("Found", "search_id server sender sequence")


class Searcher:
    def __init__(self, targets, source="127.0.0.1"):
        self.targets = targets
        self.sock = socket.socket(type=socket.SOCK_DGRAM)
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self.sock.bind((source, 0))
        self.found = []
        self._ids = itertools.count(1)

    def close(self):
        self.sock.close()

    def send(self, *names, ids=None, sequence=0):
        ids = ids or [next(self._ids) for _ in names]
        searches = [
            pack(SEARCH, 5, 13, number, number, name.encode() + b"\0")
            for number, name in zip(ids, names, strict=True)
        ]
        for start in range(0, len(searches), 20):
            datagram = pack(VERSION, 1, 13, sequence) + b"".join(searches[start : start + 20])
            for target in self.targets:
                self.sock.sendto(datagram, target)
        return ids

    def collect(self, seconds):
        """Add one datagram's replies to `found`. False if none came in time."""
        self.sock.settimeout(seconds)
        try:
            data, sender = self.sock.recvfrom(65536)
        except TimeoutError:
            return False
        version, *replies = unpack_all(data)
        for reply in replies:
            host = sender[0] if reply.p1 == 0xFFFFFFFF else socket.inet_ntoa(reply.p1.to_bytes(4))
            self.found.append(Found(reply.p2, (host, reply.dtype), sender[0], version.p1))
        return True

    def replies(self, search_id):
        return [each for each in self.found if each.search_id == search_id]

    def await_reply(self, search_id):
        while not self.replies(search_id):
            assert self.collect(PATIENCE), "no reply to the search"
        return self.replies(search_id)[0]

    def find(self, name):
        """Search, with a new id each time, until there is an answer."""
        deadline = time.monotonic() + PATIENCE
        ids = []
        while time.monotonic() < deadline:
            ids += self.send(name)
            self.collect(0.25)
            for search_id in reversed(ids):
                if replies := self.replies(search_id):
                    return replies[0]
        raise AssertionError(f"nobody answers for {name}")

    def is_unanswered(self, name, witness):
        """`witness` asks the same server for something that takes it at least as long.

        Time alone would prove nothing, since a busy machine answers late.
        """
        (search_id,) = self.send(name)
        witness()
        while self.collect(0.25):  # a gateway holds its replies for a moment, to send them together
            pass
        return not self.replies(search_id)
