"""Cables that are pulled and mended cost the clients no circuit."""

import pytest

from rig import client as ca
from rig.floating import SERVICE, FloatingPair
from rig.processes import wait_until
from rig.records import DATABASE

DISCONN, PUTFAIL = 192, 160


@pytest.fixture
def pair(site, network):
    return FloatingPair(site, network, DATABASE).start().whole()


def mend_at_once(pair):
    pair.network.plug("a", "public", "plant")


def mend_before_the_heartbeats(pair):
    """The first of them are lost, as while ARP fails."""
    rule = "INPUT -p udp ! --dport 5064 -j DROP"
    for node in "ab":
        pair.network.iptables(node, f"-I {rule}")
    mend_at_once(pair)
    pair.await_status("a", lambda status: status.health == "fit")
    for node in "ab":
        pair.network.iptables(node, f"-D {rule}")


def mend_before_the_switch_forwards(pair):
    """A spanning tree keeps a port shut for half a minute after its carrier has come."""
    pair.network.isolate("a", "public", "plant")
    for link in ("public", "plant"):
        pair.network.ip("switch", f"link set a-{link} up")
    pair.await_status("a", lambda status: status.state == "MASTER" and status.seconds_in_state > 5)
    assert not pair.on_host("a")
    pair.network.rejoin("a", "public", "plant")


@pytest.mark.parametrize("mend", [mend_before_the_heartbeats, mend_before_the_switch_forwards])
def test_a_node_whose_cables_are_mended_harms_no_circuit_of_the_survivor(pair, mend):
    clients = [pair.connect(host, SERVICE[home]) for host in ("near", "far") for home in "ab"]
    channels = [client.open("sum:in") for client in clients]

    def write(count):
        for client, channel in list(zip(clients, channels, strict=True))[:count]:
            assert client.put(channel, 1) == ca.NORMAL

    for node in "ab":
        pair.await_protected(2, node)
    pair.network.unplug("a", "public", "plant")
    write(3)  # the fourth stays quiet
    wait_until(lambda: not pair.on_host("a"))
    mend(pair)
    pair.await_status("b", lambda status: status.partner.health == "fit")
    write(3)
    pair.await_places("b", a=["a"], b=["b"])
    write(4)
    assert pair.direct().get("sum") == 10
    assert [pair.status(node).circuits.reset for node in "ab"] == [{}, {}]


def test_circuits_that_a_partition_costs_are_counted(pair):
    """Each node has clients on the same address, so one of them must lose its own."""
    old = pair.connect()
    old.open("x")
    pair.await_protected()
    pair.network.add_host("stub", island="198.51.100.60")
    pair.network.isolate("a", "public", "plant")
    pair.network.ip("switch", "link set a-public master island")
    pair.await_places("b", a=["b"], b=["b"])
    kept = [old, pair.connect(), pair.connect()]
    pair.await_places("a", a=["a"], b=["a"])
    pair.connect("stub").echo()
    pair.await_status("a", lambda status: status.circuits.heard == 1)
    pair.await_status("b", lambda status: status.circuits.heard >= 3)
    pair.network.rejoin("a", "public", "plant")
    pair.await_places("b", a=["a"], b=["b"])
    assert [client.get("ao") for client in kept] == [3.25] * 3
    reason = "its address went to the partner without it"
    assert [pair.status(node).circuits.reset for node in "ab"] == [{reason: 1}, {}]


def test_a_node_that_loses_its_ioc_cable_costs_only_the_requests_that_it_had_sent(pair):
    client, direct = pair.connect(), pair.direct()
    x, y, total = client.open("x"), client.open("y"), client.open("sum:in")
    watch, at_the_ioc = client.subscribe(x), direct.subscribe(direct.open("x"))
    assert (client.put(x, 1), client.put(y, 0), client.put(total, 0)) == (ca.NORMAL,) * 3
    pair.sysctl("a", "neigh/plant/mcast_solicit", 1000)
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    client.write(x, 2)
    put, read = client.start_put(y, 1), client.request(ca.READ_NOTIFY, client.open("x"))
    wait_until(lambda: "backoff:4" in pair.network.run("a", "ss -tniH dst 203.0.113.50"))
    # These find the circuit to the IOC stuck, and wait on the node.
    client.write(x, 3)
    waiting = client.start_put(total, 10)
    pair.network.unplug("a", "plant")
    pair.await_places("b", a=["b"], b=["b"])
    assert client.put(x, 4) == ca.NORMAL
    pair.network.iptables("ioc", "-D INPUT 1")
    pair.network.plug("a", "plant")
    pair.await_places("b", a=["a"], b=["b"])
    assert client.put(x, 5) == ca.NORMAL
    assert direct.numbers_until(at_the_ioc, 5) == [0, 1, 3, 4, 5]
    assert client.numbers_until(watch, 5)[-1] == 5
    lost = client.expect(ca.ERROR)
    assert (lost.p1, lost.p2, int.from_bytes(lost.payload[:2])) == (x.cid, PUTFAIL, ca.WRITE)
    assert [client.answer(each).p1 for each in (put, read, waiting)] == [DISCONN, *[ca.NORMAL] * 2]
    assert (direct.get("y"), direct.get("sum")) == (0, 10)
    assert not [each for each in client.inbox if each.command in (ca.ERROR, ca.SERVER_DISCONN)]


def test_an_ioc_that_is_out_of_reach_is_given_up_on_all_of_its_circuits(pair):
    """Arrays have a circuit of their own, and each client has its last request on another."""
    clients, names = [pair.connect(), pair.connect()], ("x", "image")
    channels = [client.open(name) for client, name in zip(clients, names, strict=True)]
    aside = clients[1].open("ao")
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    clients[0].write(channels[0], 1), clients[1].write(channels[1], 1)
    read = clients[1].request(ca.READ_NOTIFY, aside)
    wait_until(lambda: pair.network.run("a", "ss -tniH dst 203.0.113.50").count("backoff:") == 2)
    pair.network.unplug("a", "plant")
    for client, channel in zip(clients, channels, strict=True):
        assert (client.expect(ca.ERROR).p2, client.put(channel, 2)) == (PUTFAIL, ca.NORMAL)
    assert clients[1].answer(read).number == 3.25
    assert pair.network.run("a", "ss -tnH state established dst 203.0.113.50") == ""


def test_a_write_that_is_stranded_after_its_channel_was_cleared_resets_the_circuit(pair):
    client = pair.connect()
    x = client.open("x")
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    client.write(x, 1)
    client.clear(x)
    wait_until(lambda: "backoff:" in pair.network.run("a", "ss -tniH dst 203.0.113.50"))
    pair.network.unplug("a", "plant")
    assert client.is_closed_by_peer()
    counts = pair.await_status("b", lambda status: status.circuits.reset).circuits
    assert counts.reset == {"its writes or its data may have been lost in a move": 1}
