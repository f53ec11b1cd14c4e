import socket
import sys

import psutil
import pytest

from rig import client as ca
from rig.processes import wait_until
from rig.records import DATABASE

ACCESS = """
ASG(DEFAULT) { RULE(1, WRITE) }
ASG(GUARDED) { INPA("level") RULE(1, READ) { CALC("A>0") } RULE(1, WRITE) { CALC("A>1") } }
"""
GUARDED = """
record(ao, "level") { field(VAL, "2") field(PINI, "YES") }
record(ao, "guarded") { field(ASG, "GUARDED") field(VAL, "5") field(PINI, "YES") }
"""
NORDACCESS, NOWTACCESS, TOLARGE = 368, 376, 72


def test_a_read_goes_to_the_ioc_although_the_pv_is_monitored(ioc, client):
    pv = client.open("deadband")
    client.answer(client.subscribe(pv))
    ioc.shell("dbpf deadband 3")
    assert client.read(pv).number == 3


@pytest.mark.parametrize("chained", [False, True])
def test_requests_reach_the_ioc_in_order_across_both_circuits(site, gateway, chained):
    client = site.connect(site.gateway(gateway) if chained else gateway)
    image, corner, process = (client.open(name) for name in ("image", "corner", "corner.PROC"))
    padding, reads = bytes(8 * 249_999), []
    for frame in range(1, 11):
        client.request(ca.WRITE, image, ca.DOUBLE, 250_000, ca.doubles(frame) + padding)
        client.write(process, 1)
        reads.append(
            (client.request(ca.READ_NOTIFY, corner), client.request(ca.READ_NOTIFY, image))
        )
    seen = [[client.answer(number).number for number in pair] for pair in reads]
    assert seen == [[frame, frame] for frame in range(1, 11)]


def test_a_write_does_not_overtake_a_put_callback_that_waits_for_its_channel(client):
    pv = client.open("x")
    client.sock.sendall(
        ca.pack(ca.WRITE_NOTIFY, ca.DOUBLE, 1, pv.sid, 1, ca.doubles(1))
        + ca.pack(ca.READ_NOTIFY, ca.DOUBLE, 1, pv.sid, 2)
        + ca.pack(ca.WRITE, ca.DOUBLE, 1, pv.sid, pv.cid, ca.doubles(2))
    )
    assert (client.answer(1).p1, client.answer(2).number, client.read(pv).number) == (1, 1, 2)


def test_writes_sent_just_before_a_client_leaves_are_all_made(client, direct):
    image, addend = client.open("image"), client.open("sum:in")
    client.write(image, *range(250_000))
    client.start_put(addend, 1000)
    for _ in range(100):
        client.write(addend, 1)
    client.sock.shutdown(socket.SHUT_WR)
    wait_until(lambda: direct.get("sum") == 1100)


def test_open_put_callbacks_of_two_clients_block_nobody(site, gateway, client):
    for _ in range(2):
        waiting = site.connect(gateway)
        waiting.start_put(waiting.open("endless.A"), 1)
        assert waiting.get("ao") == 3.25
        assert ca.WRITE_NOTIFY not in [each.command for each in waiting.inbox]
    assert client.put(client.open("x"), 2) == ca.NORMAL


def test_a_put_callback_completes_only_when_the_record_has(site, gateway):
    clients = [site.connect(gateway) for _ in range(3)]
    puts = [each.start_put(each.open("slow.A"), 5) for each in clients]
    for client, put in zip(clients, puts, strict=True):
        assert client.answer(put).p1 == ca.NORMAL
        assert client.get("y") == 5


def test_a_burst_of_put_callbacks_is_made_in_order_and_leaves_one_spare(ioc, client):
    pv = client.open("x")
    pairs = [(client.start_put(pv, n), client.request(ca.READ_NOTIFY, pv)) for n in range(300)]
    seen = [(client.answer(put).p1, client.answer(read).number) for put, read in pairs]
    assert seen == [(ca.NORMAL, n) for n in range(300)]
    wait_until(lambda: ioc.channels() == [("x", 0), ("x", 0)])
    client.clear(pv)
    wait_until(lambda: ioc.channels() == [("x", 0)])


def test_a_second_put_callback_is_neither_overtaken_nor_lost(client, direct):
    pv = client.open("slow.A")
    puts = [client.start_put(pv, 1), client.start_put(pv, 2)]
    client.write(pv, 3)
    assert [client.answer(put).p1 for put in puts] == [ca.NORMAL] * 2
    assert client.read(pv).number == 3
    client.start_put(pv, 11)
    client.start_put(pv, 12)
    client.clear(pv)
    wait_until(lambda: direct.get("slow.A") == 12)


def test_an_echo_is_answered_after_the_requests_before_it(site, ioc):
    # The gateway's patience with an IOC is lengthened, so that a slow machine cannot end the wait.
    patient = "import cagw.gateway.downstream.route as route; route.LATE_SECONDS = 3600"
    program = f"{patient}; from cagw.cli.cagw import main; main()"
    port = site.port()
    flags = "-sip", "127.0.0.1", "-sport", port, "-cip", f"127.0.0.1:{ioc.port}", "-prefix", "gw"
    site.start("cagw", [sys.executable, "-c", program, *flags]).wait_for("listening")
    client = site.connect(("127.0.0.1", port))
    pv, own = client.open("x"), client.open("gw:pvtotal")
    ioc.process.freeze()
    client.request(ca.READ_NOTIFY, pv)
    client.send(ca.ECHO)
    client.read(own)
    assert ca.ECHO not in [each.command for each in client.inbox]
    ioc.process.thaw()
    assert [client.receive().command for _ in range(2)] == [ca.READ_NOTIFY, ca.ECHO]


def test_an_echo_does_not_wait_for_a_frozen_ioc_for_ever(ioc, client):
    pv = client.open("x")
    ioc.process.freeze()
    client.write(pv, 1)
    client.echo()
    assert ca.SERVER_DISCONN not in [each.command for each in client.inbox]


def test_the_put_callback_of_a_client_that_leaves_is_withdrawn(ioc, client):
    client.start_put(client.open("endless.A"), 1)
    wait_until(lambda: "endless state" in ioc.shell("dbNotifyDump"))
    client.close()
    wait_until(lambda: "endless state" not in ioc.shell("dbNotifyDump"))


def test_the_rights_that_the_ioc_grants_are_passed_on_and_kept_current(site):
    ioc = site.ioc(GUARDED, ACCESS)
    client = site.connect(site.gateway(ioc))
    wait_until(lambda: site.connect(ioc).open("guarded").rights == 3)
    pv = client.open("guarded")
    number = client.subscribe(pv)
    assert (pv.rights, client.answer(number).number) == (3, 5)
    assert client.open("guarded.NAME").rights == 1

    def set_level(level):
        ioc.shell(f"dbpf level {level}")
        return client.take(lambda m: m.command == ca.ACCESS_RIGHTS and m.p1 == pv.cid).p2

    assert set_level(1) == 1
    assert client.put(pv, 6) == NOWTACCESS
    client.answer(number)
    assert set_level(0) == 0
    assert client.answer(number).p1 == client.read(pv).p1 == NORDACCESS
    assert set_level(2) == 3
    site.connect(ioc).open("guarded")  # by then the IOC has gone through all its channels
    assert client.put(pv, 6) == ca.NORMAL
    assert client.numbers_until(number, 6)[-1] == 6


def test_the_array_limit_of_an_ioc_is_reported_to_the_client(site):
    limit = {"EPICS_CA_AUTO_ARRAY_BYTES": "NO", "EPICS_CA_MAX_ARRAY_BYTES": 20000}
    client = site.connect(site.gateway(site.ioc(DATABASE, variables=limit)))
    image = client.open("image")
    first, joining = (client.subscribe(image, count=0) for _ in range(2))
    for reply in (client.read(image, count=0), client.answer(first), client.answer(joining)):
        assert (reply.command, reply.p1, reply.p2) == (ca.ERROR, image.cid, TOLARGE)
    assert client.read(image, count=10).p1 == ca.NORMAL


def test_the_array_limit_of_the_gateway_refuses_the_request_alone(site, ioc, direct):
    limit = {"EPICS_CA_AUTO_ARRAY_BYTES": "NO", "EPICS_CA_MAX_ARRAY_BYTES": 80000}
    client = site.connect(site.gateway(ioc, variables=limit))
    image = client.open("image")
    assert client.read(image, count=20000).p2 == TOLARGE
    client.put(image, 1, 2, 3)
    number = client.subscribe(image, count=0)
    assert client.read(image, count=0).count == client.answer(number).count == 3
    direct.put(direct.open("image"), *range(250_000))
    assert client.read(image, count=0).p2 == client.answer(number).p2 == TOLARGE
    assert client.read(image, count=10000).p1 == ca.NORMAL


def test_a_client_that_asks_and_never_reads_is_held_back(site, gateway, client):
    client.put(client.open("image"), *range(250_000))
    memory = psutil.Process(gateway.process.popen.pid)
    before = memory.memory_info().rss
    greedy = site.connect(gateway, receive_buffer=65536)
    image = greedy.open("image")
    reads = [greedy.request(ca.READ_NOTIFY, image, count=0) for _ in range(150)]
    # These share its circuit to the IOC, so they wait behind whatever was let through.
    own = client.open("image")
    for _ in range(150):
        client.read(own)
    assert memory.memory_info().rss - before < 100e6
    assert {greedy.answer(number).count for number in reads} == {250_000}
