"""Each overload, under a cap on memory, beside a client that must keep every update."""

import contextlib
import resource
import socket
import struct
import threading

import psutil
import pytest

from cagw.rmt.ipc.activity import PROBE_HOST
from rig import client as ca
from rig.processes import wait_until
from rig.scripted import ScriptedServer, Wiretap

MEMORY_CAP = 250 * 2**20
IMAGE = 250_000
DATABASE = f"""
record(calc, "tick") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}
record(ao, "x") {{}}
record(calc, "puts") {{ field(CALC, "VAL+1") }}
record(waveform, "image") {{ field(FTVL, "DOUBLE") field(NELM, "{IMAGE}") }}
"""


class Scene:
    def __init__(self, site):
        self.site, self.ioc, self.gateway = site, site.ioc(DATABASE), None

    def start(self, *flags, others=(), variables=None):
        self.gateway = self.site.gateway(self.ioc, *others, flags=flags, variables=variables)
        self.pid = self.gateway.process.popen.pid
        resource.prlimit(self.pid, resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
        self.good = self.connect()
        self._ticks = self.good.subscribe(self.good.open("tick"))
        self._first = self.good.answer(self._ticks).number
        return self.connect()

    def connect(self, **options):
        return self.site.connect(self.gateway, **options)

    def has_noted(self, counter, words):
        self.gateway.process.wait_for(words)
        return self.good.get(f"gw:overload:{counter}") >= 1

    def check_bystander(self):
        last = self.site.connect(self.ioc).get("tick") + 1
        seen = self.good.numbers_until(self._ticks, last)
        assert seen == list(range(int(self._first) + 1, int(last) + 1))


@pytest.fixture
def scene(site):
    scene = Scene(site)
    yield scene
    scene.check_bystander()


def flood(client, data):
    """From a thread, because the gateway may stop reading."""

    def send():
        with contextlib.suppress(OSError):
            client.sock.sendall(data)

    threading.Thread(target=send, daemon=True).start()


def post_images(site, ioc, numbers):
    writer = site.connect(ioc)
    image = writer.open("image")
    for number in numbers:
        payload = ca.doubles(number) * IMAGE
        writer.answer(writer.request(ca.WRITE_NOTIFY, image, ca.DOUBLE, IMAGE, payload))


def test_a_client_that_stops_reading_an_image_gets_the_newest_when_it_goes_on(site, scene):
    scene.start()
    stopped = scene.connect(receive_buffer=65536)
    number = stopped.subscribe(stopped.open("image"), count=0)
    stopped.answer(number)
    reader = scene.connect()
    reader.answer(watch := reader.subscribe(reader.open("image"), count=0))
    for each in range(1, 11):  # one by one, since the IOC merges those that wait
        post_images(site, scene.ioc, [each])
        reader.numbers_until(watch, each)
    reader.close()
    post_images(site, scene.ioc, range(11, 151))
    assert scene.has_noted("slowClients", "does not keep up")
    seen = stopped.numbers_until(number, 150)
    assert len(seen) < 20
    assert seen == sorted(seen)


def test_a_client_that_stops_reading_many_different_arrays_is_closed(scene):
    greedy = scene.start("-max_held_mb", 20)
    image = greedy.open("image")
    mask, counts = ca.mask_payload(ca.VALUE), range(IMAGE - 200, IMAGE)
    flood(
        greedy, b"".join(ca.pack(ca.EVENT_ADD, ca.DOUBLE, it, image.sid, it, mask) for it in counts)
    )
    assert scene.has_noted("greedyClients", "-max_held_mb")
    assert greedy.is_closed_by_peer()


def test_clients_that_are_each_within_their_limits_cannot_use_up_memory_together(scene):
    scene.start()
    for _ in range(150):
        half = scene.connect()
        half.send(ca.WRITE, ca.DOUBLE, IMAGE, half.open("image").sid, size=8 * IMAGE)
    assert scene.has_noted("greedyClients", "-max_memory_mb")
    assert scene.good.read(scene.good.open("image"), count=IMAGE).count == IMAGE


def test_nor_can_clients_that_leave_their_writes_behind(site, scene):
    other = site.ioc('record(calcout, "endless") { field(ODLY, "1000") }')
    scene.start("-max_open_mb", 100, others=[other])
    ports = []
    for _ in range(5):
        client = scene.connect()
        ports.append(client.sock.getsockname()[1])
        pv = client.open("endless.A")
        client.start_put(pv, 1), client.start_put(pv, 2)
        write = ca.pack(ca.WRITE, ca.DOUBLE, 2000, pv.sid, 1, bytes(16_000))
        with contextlib.suppress(OSError):
            client.sock.sendall(write * 3000)
        client.close()
        wait_until(lambda: scene.good.get("gw:clients") == 2)
    assert scene.has_noted("greedyClients", "-max_memory_mb")
    closed = "".join(scene.gateway.process.lines_with("-max_memory_mb"))
    assert any(f":{port} " in closed for port in ports[:2])


def test_pvs_that_clients_have_left_make_room_for_new_ones(scene):
    client = scene.start("-max_inactive", 5)
    for number in range(1, 20):
        client.clear(client.open(f'x.{{"dec":{{"n":{number}}}}}'))
    assert scene.has_noted("droppedNames", "-max_inactive")
    assert scene.good.get("gw:inactive") == 5
    for channel in [client.open(f'x.{{"dec":{{"n":{number}}}}}') for number in range(1, 20)]:
        client.clear(channel)
    wait_until(lambda: scene.good.get("gw:inactive") == 5)


def test_a_flood_of_reads_whose_answers_are_not_taken_waits_in_tcp(scene):
    greedy = scene.start()
    image = greedy.open("image")
    flood(greedy, ca.pack(ca.READ_NOTIFY, ca.DOUBLE, IMAGE, image.sid, 1) * 100_000)
    assert scene.has_noted("throttledClients", "-max_open_mb")
    assert [greedy.answer(1).count for _ in range(50)] == [IMAGE] * 50


@pytest.mark.parametrize("leaves", [False, True])
def test_a_flood_of_writes_is_slowed_and_none_is_lost(scene, leaves):
    greedy = scene.start("-max_request_rate", 200)
    sid = greedy.open("puts.A").sid
    greedy.sock.sendall(ca.pack(ca.WRITE, ca.DOUBLE, 1, sid, 1, ca.doubles(1)) * 1300)
    assert scene.has_noted("throttledClients", "-max_request_rate")
    if leaves:
        greedy.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        greedy.close()
    watcher = scene.connect()
    assert watcher.numbers_until(watcher.subscribe(watcher.open("puts")), 1300)


@pytest.mark.parametrize("flag", ["-max_channels", "-max_subscriptions", "-max_duplicates"])
def test_a_client_that_floods_channels_or_subscriptions_is_closed(scene, flag):
    greedy = scene.start(flag, 3000)
    sid = greedy.open("x").sid

    def request(number):
        if flag == "-max_channels":
            return ca.pack(ca.CREATE_CHAN, 0, 0, number, 13, b"x\0")
        return ca.pack(ca.EVENT_ADD, ca.DOUBLE, 1, sid, number, ca.mask_payload(1))

    flood(greedy, b"".join(map(request, range(50_000))))
    assert greedy.is_closed_by_peer()
    assert scene.has_noted("greedyClients", flag)
    wait_until(lambda: ("x", 0) in scene.ioc.channels())


def test_half_a_message_is_given_up_and_a_silent_client_is_not(scene):
    half, silent = scene.start("-message_timeout", 1), scene.connect()
    write = ca.pack(ca.WRITE, ca.DOUBLE, IMAGE, half.open("image").sid, 1, bytes(8 * IMAGE))
    half.sock.sendall(write[:100_000])
    assert half.is_closed_by_peer()
    assert scene.has_noted("halfMessages", "-message_timeout")
    assert silent.get("x") == 0


def test_a_header_that_claims_4_gb_costs_no_memory(scene):
    liar = scene.start()
    liar.send(ca.WRITE, ca.DOUBLE, 2**29 - 1, liar.open("image").sid, size=2**32 - 8)
    assert liar.is_closed_by_peer()
    assert scene.has_noted("badClientMessages", "over the limit")


def test_large_writes_to_channels_that_have_gone_cost_no_memory(scene):
    scene.start()
    for _ in range(5):
        liar = scene.connect()
        liar.clear(channel := liar.open("x"))
        liar.send(ca.WRITE, ca.DOUBLE, 15_000_000, channel.sid, size=120_000_000)
    assert scene.good.get("x") == 0


def test_a_flood_of_new_names_does_not_reach_the_iocs_or_hide_another_name(site, scene):
    tap = site.keep(Wiretap(site.port()))
    scene.start("-max_search_rate", 100, "-max_unfound", 5000, others=[tap])
    flooder = site.searcher(scene.gateway)
    for start in range(0, 10_000, 1000):
        flooder.send(*(f"nothing:{start + number}" for number in range(1000)))
        flooder.find("tick")
    assert site.searcher(scene.gateway).find("x").server == scene.gateway.address
    assert scene.has_noted("delayedSearches", "-max_search_rate")
    assert scene.has_noted("droppedNames", "-max_unfound")
    assert scene.good.get("gw:unconnected") <= 5000
    sent = len(tap.messages(ca.SEARCH))
    assert sent <= 100 * (scene.good.get("gw:heartbeat") + 2) + 10
    assert len(scene.gateway.process.lines_with("-max_unfound")) <= 50 * 3


@pytest.mark.parametrize("words", ["-max_clients", "descriptors are in use"])
def test_clients_beyond_the_room_are_refused_and_a_new_ioc_is_still_reached(site, scene, words):
    scene.start(*(["-max_clients", 10] if words[0] == "-" else []))
    resource.prlimit(scene.pid, resource.RLIMIT_NOFILE, (64, 64))
    crowd = [site.keep(socket.create_connection(scene.gateway.address, 20)) for _ in range(100)]
    assert crowd[-1].recv(16) == b""
    assert scene.has_noted("refusedClients", words)
    assert scene.connect(source=PROBE_HOST).echo()
    assert scene.good.read(scene.good.open("image")).p1 == ca.NORMAL
    for sock in crowd:
        sock.close()
    wait_until(lambda: psutil.Process(scene.pid).num_fds() < 30)
    assert scene.connect().get("x") == 0


def test_a_full_disk_costs_log_lines_and_nothing_else(site, scene):
    scene.start("-max_log_lines", 5)
    scene.gateway.process.wait_for(": connected")
    size = scene.gateway.process.log_path.stat().st_size
    resource.prlimit(scene.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    for _ in range(10):
        bad = scene.connect()
        bad.send(99)
        assert bad.is_closed_by_peer()
        scene.good.echo()
    assert scene.good.get("gw:logDropped") >= 5
    resource.prlimit(scene.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    scene.gateway.process.wait_for("closing its circuit", 4)
    scene.gateway.process.wait_for("lines were dropped")


def test_an_ioc_that_takes_no_writes_is_given_up(site, scene):
    other = site.ioc(DATABASE.split("\n")[-2].replace("image", "other"))
    client = scene.start("-read_timeout", 1, others=[other])
    channel = client.open("other")
    other.process.freeze()
    flood(client, ca.pack(ca.WRITE, ca.DOUBLE, IMAGE, channel.sid, 1, bytes(8 * IMAGE)) * 40)
    assert client.expect(ca.SERVER_DISCONN).p1 == channel.cid
    assert scene.has_noted("hungIocs", "-read_timeout")


def scripted(site, scene, command, answer, *flags):
    """A client with a channel to a server that gives this answer to that command."""
    server = ScriptedServer(
        site.port(), respond=lambda it: answer if it.command == command else None
    )
    server.prefix = "odd"
    client = scene.start(*flags, others=[site.keep(server)])
    return client, client.open("odd")


def test_a_read_that_is_never_answered_gets_an_error(site, scene):
    client, channel = scripted(site, scene, ca.READ_NOTIFY, b"", "-read_timeout", 1)
    assert client.read(channel)[::4] == (ca.ERROR, 80)
    assert scene.has_noted("unansweredReads", "-read_timeout")
    assert client.put(channel, 1) == ca.NORMAL


def test_an_ioc_that_sends_garbage_again_and_again_is_left_alone_for_a_while(site, scene):
    client, channel = scripted(site, scene, ca.READ_NOTIFY, bytes(range(99, 131)))
    for _ in range(5):
        client.request(ca.READ_NOTIFY, channel)
        client.expect(ca.SERVER_DISCONN)
        channel = client.open("odd")
    assert scene.has_noted("flappingIocs", "not reconnecting for 1 s")
    assert scene.good.get("gw:overload:badIocMessages") == 5


def test_the_bursts_of_acctst_meet_no_default_limit(client):
    x, count = client.open("x"), 10_000
    for command, payload in ((ca.READ_NOTIFY, b""), (ca.WRITE_NOTIFY, bytes(8))):
        burst = [ca.pack(command, ca.DOUBLE, 1, x.sid, 10**6 + it, payload) for it in range(count)]
        client.sock.sendall(b"".join(burst))
        assert client.answer(10**6 + count - 1).p1 == 1
    assert client.get("gw:overload:throttledClients") == 0
