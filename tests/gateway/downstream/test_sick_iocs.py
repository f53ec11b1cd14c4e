"""An IOC that hangs, lags or refuses costs its own PVs, and no more than it would directly."""

import itertools
import socket
import time

import pytest

from rig import client as ca
from rig.processes import wait_until
from rig.scripted import ScriptedServer

ELEMENTS = 1_000_000
SICK = f"""
record(waveform, "big") {{ field(FTVL, "DOUBLE") field(NELM, "{ELEMENTS}") }}
record(ao, "small") {{}}
record(ao, "add") {{ field(FLNK, "total") }}
record(calc, "total") {{ field(INPA, "add") field(CALC, "VAL+A") }}
"""


@pytest.fixture
def sick(site):
    return site.ioc(SICK)


@pytest.mark.parametrize("chained", [False, True])
def test_reads_of_a_frozen_iocs_array_hold_up_nothing_else(site, ioc, sick, chained):
    gateway = site.gateway(ioc, sick)
    client = site.connect(site.gateway(gateway) if chained else gateway)
    big, x = client.open("big"), client.open("x")
    sick.process.freeze()
    reads = []
    for number in range(12):
        reads.append(client.request(ca.READ_NOTIFY, big, count=ELEMENTS))
        assert client.put(x, number) == ca.NORMAL
        assert client.read(x).number == number
    sick.process.thaw()
    assert {client.answer(number).count for number in reads} == {ELEMENTS}


def test_one_user_behind_a_second_gateway_does_not_hold_up_another(site, ioc, sick):
    outer = site.gateway(site.gateway(ioc, sick))
    careless, other = site.connect(outer), site.connect(outer)
    big, image = careless.open("big"), other.open("image")
    sick.process.freeze()
    for _ in range(12):
        careless.request(ca.READ_NOTIFY, big, count=ELEMENTS)
    careless.echo()
    assert other.put(image, 1, 2) == ca.NORMAL
    assert (other.read(image).number, other.get("ao")) == (1, 3.25)


def test_a_write_does_not_overtake_the_reads_of_its_record_behind_a_second_gateway(site, ioc, sick):
    outer = site.gateway(site.gateway(ioc, sick), flags=["-max_open_mb", 1])
    client, other = site.connect(outer), site.connect(outer)
    small, field = client.open("small"), client.open("small.VAL")
    big, x = other.open("big"), other.open("x")
    sick.process.freeze()
    reads = [client.request(ca.READ_NOTIFY, small) for _ in range(400)]
    client.write(field, 1)
    # This waits until the inner gateway has stopped holding echoes back for the frozen IOC.
    other.request(ca.READ_NOTIFY, big)
    other.put(x, 1)
    other.read(x)
    sick.process.thaw()
    assert {client.answer(number).number for number in reads} == {0}
    assert client.read(small).number == 1


@pytest.mark.parametrize("command", [ca.READ_NOTIFY, ca.WRITE, ca.ECHO])
def test_a_flood_to_a_frozen_ioc_holds_up_nothing_else_and_is_not_lost(site, ioc, sick, command):
    client = site.connect(site.gateway(ioc, sick))
    add, big, ao = client.open("add"), client.open("big"), client.open("ao")
    sick.process.freeze()
    # What follows a write on the other circuit has to wait in the gateway.
    client.write(big, 1)
    payload = ca.doubles(1) * (command == ca.WRITE)
    client.sock.sendall(ca.pack(command, ca.DOUBLE, 1, add.sid, 7, payload) * 12_000)
    assert client.read(ao).number == 3.25
    sick.process.thaw()
    if command == ca.WRITE:
        assert client.get("total") == 12_000
    else:
        assert {client.expect(command).p2 for _ in range(12_000)} == {7}
        client.get("total")
        assert command not in [each.command for each in client.inbox]


@pytest.mark.parametrize("freezes", [False, True])
def test_a_long_run_of_reads_is_answered_in_order_and_holds_up_no_other_ioc(
    site, ioc, sick, freezes
):
    client = site.connect(site.gateway(ioc, sick))
    small, ao = client.open("small"), client.open("ao")
    assert client.put(small, 7) == ca.NORMAL
    numbers = range(100_000, 120_000)
    reads = [ca.pack(ca.READ_NOTIFY, ca.DOUBLE, 1, small.sid, number) for number in numbers]
    client.sock.sendall(b"".join(reads[:10_000]))
    answers = [client.expect(ca.READ_NOTIFY)]
    if freezes:
        sick.process.freeze()
    # These are more than the gateway lets a client have open at an IOC that is keeping up.
    client.sock.sendall(b"".join(reads[10_000:]))
    assert client.read(ao).number == 3.25
    assert client.put(ao, 4) == ca.NORMAL
    if freezes:
        sick.process.thaw()
    answers += [client.expect(ca.READ_NOTIFY) for _ in numbers[1:]]
    assert [each.p2 for each in answers] == list(numbers)
    assert {(each.p1, each.number) for each in answers} == {(ca.NORMAL, 7)}


def test_a_hung_ioc_is_given_up_before_its_queue_stops_the_other_iocs_for_long(site, ioc, sick):
    gateway = site.gateway(ioc, sick, flags=["-max_open_mb", 2])
    client = site.connect(gateway)
    big, ao = client.open("big"), client.open("ao")
    sick.process.freeze()
    client.sock.sendall(ca.pack(ca.WRITE, ca.DOUBLE, ELEMENTS, big.sid, 1, bytes(8 * ELEMENTS)) * 6)
    assert client.read(ao).number == 3.25
    assert client.expect(ca.SERVER_DISCONN).p1 == big.cid
    gateway.process.wait_for("no answer to an echo")


def test_a_write_does_not_overtake_an_array_through_two_gateways_while_the_ioc_hangs(site, ioc):
    sick = site.ioc(SICK + 'record(calc, "seen") { field(INPA, "big.NORD") field(CALC, "A") }')
    client = site.connect(site.gateway(site.gateway(ioc, sick)))
    table, go, ao = client.open("big"), client.open("seen.PROC"), client.open("ao")
    sick.process.freeze()
    client.send(ca.WRITE, ca.DOUBLE, ELEMENTS, table.sid, 1, ca.doubles(7) * ELEMENTS)
    started = client.start_put(go, 1)
    # This is answered only after the outer gateway has let both writes go.
    assert client.read(ao).number == 3.25
    sick.process.thaw()
    assert (client.answer(started).p1, client.get("seen")) == (ca.NORMAL, ELEMENTS)


def test_no_write_is_made_after_an_earlier_one_was_lost_with_its_circuit(site, sick):
    """The silent circuit for arrays is given up first. The other has only just been heard."""
    gateway = site.gateway(sick, variables={"EPICS_CA_CONN_TMO": 4})
    client, bystander = site.connect(gateway), site.connect(gateway)
    table, go, small = client.open("big"), client.open("add"), bystander.open("small")
    quiet_since = time.monotonic()
    wait_until(lambda: bystander.read(small) and time.monotonic() > quiet_since + 3)
    sick.process.freeze()
    client.send(ca.WRITE, ca.DOUBLE, ELEMENTS, table.sid, 1, ca.doubles(7) * ELEMENTS)
    client.write(go, 1)
    assert client.expect(ca.SERVER_DISCONN).p1 in (table.cid, go.cid)
    sick.process.thaw()
    assert bystander.get("total") == 0
    assert client.expect(ca.SERVER_DISCONN).p1 in (table.cid, go.cid)
    assert client.put(client.open("add"), 1) == ca.NORMAL


def test_a_client_that_is_closed_with_unread_replies_has_its_last_write_made(site, sick):
    gateway = site.gateway(sick, flags=["-max_open_mb", 10, "-max_held_mb", 1])
    client, other = site.connect(gateway, receive_buffer=4096), site.connect(gateway)
    big, add = client.open("big"), client.open("add")
    client.answer(client.subscribe(big, count=ELEMENTS))
    reads = ca.pack(ca.READ_NOTIFY, ca.DOUBLE, ELEMENTS, big.sid, 1) * 20
    client.sock.sendall(reads + ca.pack(ca.WRITE, ca.DOUBLE, 1, add.sid, 2, ca.doubles(1)))
    gateway.process.wait_for("its requests have to wait")
    other.put(channel := other.open("big"), 1)
    other.clear(channel)
    gateway.process.wait_for("closing its circuit")
    wait_until(lambda: other.get("total") == 1)
    wait_until(lambda: other.get("gw:active") == 0)


def test_an_ioc_behind_a_slow_link_is_not_given_up_while_it_takes_a_large_write(site, network):
    """The echo waits behind the write for longer than an IOC has to answer one."""
    network.add_host("gateway", plant="203.0.113.1")
    network.add_host("ioc", plant="203.0.113.2")
    network.run("gateway", "tc qdisc add dev plant root tbf rate 8mbit burst 32kb latency 100ms")
    variables = {"EPICS_CAS_INTF_ADDR_LIST": None}
    site.ioc(SICK, port=5064, variables=variables, netns=network.netns("ioc"))
    flags = "-sip", "127.0.0.1", "-cip", "203.0.113.2", "-connect_timeout", 10
    site.cagw(*flags, variables={"EPICS_CA_CONN_TMO": 0.5}, netns=network.netns("gateway"))
    with network.inside("gateway"):
        client = site.connect(("127.0.0.1", 5064))
    big = client.open("big")
    client.send(ca.WRITE_NOTIFY, ca.DOUBLE, ELEMENTS, big.sid, 1, bytes(8 * ELEMENTS))
    ends = ca.WRITE_NOTIFY, ca.SERVER_DISCONN
    assert client.take(lambda it: it.command in ends).command == ca.WRITE_NOTIFY


def test_open_put_callbacks_in_any_number_hold_up_nothing(site):
    server = ScriptedServer(
        site.port(), respond=lambda it: b"" if it.command == ca.WRITE_NOTIFY else None
    )
    client = site.connect(site.gateway(site.keep(server), flags=["-max_open_mb", 1]))
    for channel in [client.open(f"motor{number}") for number in range(300)]:
        client.start_put(channel, 1)
    assert client.get("other") == 1


def test_an_old_clients_sync_does_not_wait_for_a_frozen_ioc_for_ever(site, ioc, sick):
    client = site.connect(site.gateway(ioc, sick))
    small = client.open("small")
    sick.process.freeze()
    client.request(ca.READ, small)
    client.send(ca.READ_SYNC)
    client.expect(ca.READ_SYNC)
    assert client.get("ao") == 3.25
    sick.process.thaw()
    client.read(small)
    assert ca.READ not in [each.command for each in client.inbox]


@pytest.mark.parametrize("numbered", [False, True])
def test_a_server_that_drops_echoes_hangs_nobody(site, numbered):
    turns = itertools.cycle([True, False, False])

    def respond(message):
        if message.command == ca.ECHO:
            return ca.pack(*message) * next(turns) if numbered else None if next(turns) else b""
        if message.command == ca.CREATE_CHAN and message.text == "image":
            return ca.pack(ca.CREATE_CHAN, ca.DOUBLE, 5000, message.p1, message.p1)
        return None

    client = site.connect(site.gateway(site.keep(ScriptedServer(site.port(), 13, respond))))
    image, x = client.open("image"), client.open("x")
    for _ in range(2):
        client.write(image, 1)
        assert client.put(x, 1) == ca.NORMAL


def test_a_long_name_does_not_cost_other_clients_their_portable_server(site, pcas):
    gateway = site.gateway(pcas)
    client = site.connect(gateway)
    x = client.open("pcas:x")
    assert site.connect(gateway).try_open("pcas:" + "n" * 491) is None
    gateway.process.wait_for("(long names): circuit lost")
    assert client.read(x).number == 5
    assert ca.SERVER_DISCONN not in [each.command for each in client.inbox]


def test_an_ioc_serves_a_long_name_in_order_with_the_rest(client):
    x, long = client.open("x"), client.open('x.{"ts":' + " " * 600 + "{}}")
    for number in range(10):
        client.write(x, number)
        assert client.read(long).number == number


def test_a_put_callback_that_a_portable_server_postpones_holds_up_only_its_client(site, pcas):
    gateway = site.gateway(pcas)
    first, second, other = (site.connect(gateway) for _ in range(3))
    puts = [first.start_put(first.open("pcas:motor"), 1)]
    wait_until(lambda: other.get("pcas:motor") == 1)
    puts.append(second.start_put(second.open("pcas:motor"), 2))
    gateway.process.wait_for("(rival put-callbacks): connected")
    second.echo()
    for number, (client, put) in enumerate(zip((first, second), puts, strict=True), 1):
        wait_until(lambda number=number: other.get("pcas:motor") == number)
        assert other.put(other.open("pcas:release"), number) == ca.NORMAL
        assert client.answer(put).p1 == ca.NORMAL


def test_a_rival_put_callback_that_has_completed_ties_its_client_to_no_other(site, pcas):
    gateway = site.gateway(pcas)
    first, done, stuck, operator = (site.connect(gateway) for _ in range(4))
    release = operator.open("pcas:release")

    def move(client, position):
        put = client.start_put(client.open("pcas:motor"), position)
        client.echo()
        return put

    move(first, 1)
    put = move(done, 2)
    for position in (1, 2):
        wait_until(lambda position=position: operator.get("pcas:motor") == position)
        operator.put(release, position)
    assert done.answer(put).p1 == ca.NORMAL
    move(first, 3)
    move(stuck, 4)
    assert done.put(done.open("pcas:x"), 6) == ca.NORMAL


class OneCircuitServer(ScriptedServer):
    """As an embedded server may, it hangs up on every circuit after the first."""

    is_taken = False

    def _serve(self, sock):
        if self.is_taken:
            sock.shutdown(socket.SHUT_RDWR)
            sock.close()
        else:
            self.is_taken = True
            super()._serve(sock)


def test_a_server_that_takes_one_circuit_still_serves_arrays_and_rival_puts(site):
    def respond(message):
        if message.command == ca.CREATE_CHAN and message.text == "image":
            return ca.pack(ca.CREATE_CHAN, ca.DOUBLE, 5000, message.p1, message.p1)
        return b"" if message.command == ca.WRITE_NOTIFY and message.number == 1 else None

    gateway = site.gateway(site.keep(OneCircuitServer(site.port(), 13, respond)))
    first, second = site.connect(gateway), site.connect(gateway)
    first.start_put(first.open("motor"), 1)
    first.echo()
    assert second.put(second.open("motor"), 2) == ca.NORMAL
    assert first.read(first.open("image"), count=5000).count == 5000
