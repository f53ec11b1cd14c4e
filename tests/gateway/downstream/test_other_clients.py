"""What clients other than a patient libca need of a server. The Java client is scripted."""

import socket
from types import SimpleNamespace

import pytest

from cagw.gateway.pair.balance import Balancer
from rig import client as ca
from rig.pair import Pair
from rig.processes import wait_until
from rig.scripted import ScriptedServer


def ask(client, cid, name):
    client.send(ca.CREATE_CHAN, 0, 0, cid, 13, name.encode() + b"\0")


def outcome(client, cid):
    """jca takes CREATE_CHAN, searches again after SERVER_DISCONN, and is lost after a failure."""
    ends = ca.CREATE_CHAN, ca.SERVER_DISCONN, ca.CREATE_CH_FAIL
    return client.take(lambda it: it.command in ends and it.p1 == cid).command


def test_a_channel_waits_for_an_ioc_that_reboots_just_after_the_search(site, ioc):
    gateway = site.gateway(ioc, flags=["-connect_timeout", 0.1])
    client = site.connect(gateway)
    site.searcher(gateway).find("x")
    ioc.process.kill()
    wait_until(lambda: client.get("gw:disconnected") == 1)
    ask(client, 1, "x")
    assert client.try_open("never offered") is None
    ioc.start()
    assert outcome(client, 1) == ca.CREATE_CHAN


def test_a_node_waits_for_a_pv_that_its_partner_offered_and_then_sends_the_client_back(site):
    port = site.port()
    pair = Pair(site, f"127.0.0.1:{port}", gateway="connect_timeout = 0.1").start().settled()
    client = site.connect(pair.address["b"])
    ask(client, 1, "late"), ask(client, 2, "absent")
    wait_until(lambda: client.get("b:dead") == 2)
    site.ioc('record(ao, "late") {}', port=port)
    assert [outcome(client, 1), outcome(client, 2)] == [ca.CREATE_CHAN, ca.SERVER_DISCONN]


def test_a_client_that_the_partner_has_sent_back_is_served_by_the_master():
    balancer, search = Balancer("alternate", first=True), (("192.0.2.1", 9), 2, b"x", True)
    balancer.names_partner(("192.0.2.1", 9), 1, b"w", True, 100)
    named = [balancer.names_partner(*search, now) for now in (100, 101, 105, 115, 116)]
    assert named == [True, True, True, False, False]


def test_the_searches_after_an_iocs_reboot_are_shared_again():
    balancer = Balancer("alternate", first=True)
    for times in ((100, 0), (115, 110), (200, 110)):
        named = [
            balancer.names_partner(("192.0.2.1", 9), it, b"x", True, *times) for it in range(10)
        ]
        assert sum(named) == 5


def test_the_pvs_of_a_lost_ioc_are_not_offered_while_their_clients_are_being_told(site):
    def respond(message):
        if message.command == ca.WRITE:
            server.prefix = "nothing more"
            raise ConnectionAbortedError

    names = [f"x{number}" for number in range(20_000)]
    server = site.keep(ScriptedServer(site.port(), 13, respond))
    gateway = site.gateway(server, flags=["-connect_timeout", 20])
    client, other = site.connect(gateway), site.connect(gateway)
    for cid, name in enumerate(names):
        ask(client, cid, name)
    wait_until(lambda: other.get("gw:connected") == len(names))
    client.write(client.open(names[0]), 1)
    client.expect(ca.SERVER_DISCONN)
    ask(other, 1, names[-1])
    other.echo()
    assert [each for each in other.inbox if each.command == ca.CREATE_CHAN] == []


def test_a_pv_that_only_the_partner_allows_so_far_waits_for_the_reload(site, ioc):
    pvlist = site.folder / "gateway.pvlist"
    pvlist.write_text("[ab]:.* ALLOW\n")
    pair = Pair(site, f"127.0.0.1:{ioc.port}", gateway='pvlist = "gateway.pvlist"')
    pair.start().settled()
    client = site.connect(pair.address["b"])
    ask(client, 1, "x")
    assert outcome(client, 1) == ca.CREATE_CH_FAIL
    pvlist.write_text(".* ALLOW\n")
    pair.processes["a", "cagw"].signal(1)
    pair.await_alarm("b", "differ")
    ask(client, 2, "x")
    client.echo()
    pair.processes["b", "cagw"].signal(1)
    assert outcome(client, 2) == ca.CREATE_CHAN


def test_a_search_over_tcp_is_answered_as_an_ioc_answers_it(gateway, ioc, client, direct):
    replies = []
    for circuit in (client, direct):
        circuit.send(ca.SEARCH, 5, 13, 7, 7, b"x\0")
        replies.append(circuit.expect(ca.SEARCH))
    assert replies[0] == replies[1]._replace(dtype=gateway.port)


def test_a_node_names_itself_over_tcp_as_this_circuit_and_its_partner_by_address(site, ioc):
    pair = Pair(site, f"127.0.0.1:{ioc.port}").start().settled()
    client = site.connect(pair.address["a"])
    for search_id, name in enumerate([b"a:active", b"b:active"]):
        client.send(ca.SEARCH, 5, 13, search_id, search_id, name + b"\0")
    replies = sorted((client.expect(ca.SEARCH) for _ in "ab"), key=lambda it: it.p2)
    assert [(it.p1, it.payload) for it in replies] == [(0xFFFFFFFF, b""), (0x7F00000C, b"")]


def test_a_search_is_not_answered_just_before_its_hosts_circuit_closes(site):
    """libca would put the new channel on the dying circuit."""
    found = SimpleNamespace(before_echo=None)

    def respond(message):
        if message.command == ca.ECHO and server.received[-2].command == ca.WRITE:
            searcher.send("x", ids=[99])
            other.await_reply(other.send("x")[0])
            found.before_echo = searcher.collect(0.001)

    server = site.keep(ScriptedServer(site.port(), 13, respond))
    gateway = site.gateway(server)
    client = site.connect(gateway)
    searcher, other = site.searcher(gateway), site.searcher(gateway, source="127.0.0.2")
    client.write(client.open("x"), 1)
    client.sock.shutdown(socket.SHUT_WR)
    assert client.is_closed_by_peer()
    assert found.before_echo is False
    assert searcher.await_reply(99).server == gateway.address


@pytest.mark.parametrize("name", ['x.{"dbnd":{"abs":1}}', "x.{dbnd:{d:1},ts:{}}"])
def test_each_subscriber_to_a_filter_with_memory_gets_what_it_would_directly(
    site, ioc, gateway, direct, name
):
    x, seen = direct.open("x"), {}
    for server in (ioc, gateway):
        direct.put(x, 0)
        first, second = site.connect(server), site.connect(server)
        first.answer(early := first.subscribe(first.open(name)))
        direct.put(x, 0.9)
        late = second.subscribe(second.open(name))
        assert second.answer(late).number == 0.9
        for value in (-0.9, 5):
            direct.put(x, value)
        seen[server] = first.numbers_until(early, 5), second.numbers_until(late, 5)
    assert seen[gateway] == seen[ioc] == ([5], [-0.9, 5])


def test_a_filter_without_memory_is_shared(site, ioc, gateway):
    name = 'array.{"arr":{"s":1}}'
    for _ in range(3):
        client = site.connect(gateway)
        assert client.answer(client.subscribe(client.open(name))).number == -2
    assert ioc.channels() == [(name, 0), (name, 1)]
