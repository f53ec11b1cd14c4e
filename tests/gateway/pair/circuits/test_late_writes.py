"""A write that is stuck on its way from the old node never follows the client's later ones."""

import socket
from time import monotonic
from unittest.mock import Mock

import pytest

from cagw.gateway.pair.circuits.stale_writes import Sent, WriteWatch
from rig import client as ca
from rig.floating import FloatingPair
from rig.pair import DAEMONS
from rig.processes import wait_until
from rig.records import DATABASE

DISCONN = 192
BLACK_HOLE = "INPUT -p tcp -s 203.0.113.11 -j DROP"


@pytest.fixture
def pair(site, network):
    return FloatingPair(site, network, DATABASE).start().whole()


def pull_cables(pair):
    pair.network.unplug("a", "public", "plant")
    return lambda: pair.network.plug("a", "public", "plant")


def fail_the_switch(pair):
    """The node keeps its carriers, and so its address."""
    pair.network.isolate("a", "public", "plant")
    return lambda: pair.network.rejoin("a", "public", "plant")


def freeze_the_host(pair):
    for daemon in DAEMONS:
        pair.processes["a", daemon].freeze()
    return lambda: None


def kill_the_worker_while_arp_fails(pair):
    pair.network.ip("ioc", "link set plant arp off")
    pair.network.ip("ioc", f"neighbour replace 203.0.113.12 lladdr {pair.hardware('b')} dev plant")
    pair.network.ip("b", f"neighbour replace 203.0.113.50 lladdr {pair.hardware('ioc')} dev plant")
    pair.network.ip("a", "neighbour flush dev plant to 203.0.113.50")
    wait_until(lambda: is_asking_for_the_ioc(pair))
    pair.processes["a", "cagw"].kill()
    return lambda: pair.network.ip("ioc", "link set plant arp on")


def is_asking_for_the_ioc(pair):
    return "INCOMPLETE" in pair.network.ip("a", "neighbour show 203.0.113.50")


def has_output_for_the_ioc(pair):
    lines = pair.network.run("a", "ss -tnH dst 203.0.113.50").splitlines()
    return any(line.split()[2] != "0" for line in lines) or is_asking_for_the_ioc(pair)


@pytest.mark.parametrize(
    ("fault", "name"),
    [
        (pull_cables, "x"),
        (fail_the_switch, "image"),  # which has a circuit of its own to the IOC
        (freeze_the_host, "x"),
        (kill_the_worker_while_arp_fails, "x"),
    ],
)
def test_a_path_that_is_mended_just_after_the_later_write_delivers_no_old_one(pair, fault, name):
    # Packets wait for an answer to ARP for 3 s by default. Here they wait for as long as it takes.
    pair.sysctl("a", "neigh/plant/mcast_solicit", 1000)
    client, direct = pair.connect(), pair.direct()
    x, flag = client.open(name), client.open("a:commandFlag")
    assert client.put(x, 0) == ca.NORMAL
    pair.await_protected()
    pair.network.iptables("ioc", f"-I {BLACK_HOLE}")
    put = client.start_put(x, 1)
    assert client.put(flag, 0) == ca.NORMAL  # so the partner knows of the put
    mend = fault(pair)
    assert (client.answer(put).p1, client.put(x, 2)) == (DISCONN, ca.NORMAL)
    pair.network.iptables("ioc", f"-D {BLACK_HOLE}")
    mend()
    wait_until(lambda: not has_output_for_the_ioc(pair), patience=60)
    assert direct.get(name) == 2


def test_a_node_that_keeps_its_clients_delivers_a_write_however_long_the_path_fails(pair):
    client, direct = pair.connect(), pair.direct()
    x = client.open("x")
    assert client.put(x, 0) == ca.NORMAL
    pair.cut_power("b")
    pair.await_places("a", a=["a"], b=["a"])
    pair.network.iptables("ioc", f"-I {BLACK_HOLE}")
    put = client.start_put(x, 1)
    # The kernel alone would have given up after half as many.
    wait_until(lambda: "backoff:6" in pair.network.run("a", "ss -tniH dst 203.0.113.50"))
    pair.network.iptables("ioc", f"-D {BLACK_HOLE}")
    assert (client.answer(put).p1, direct.get("x")) == (ca.NORMAL, 1)


def test_the_kernels_timeout_stays_ahead_of_a_write_that_has_not_left_the_host(network):
    """Linux then counts it from the moment of the write, not from its retransmission."""
    network.add_host("a", plant="203.0.113.11")
    network.add_host("ioc", plant="203.0.113.50")
    with network.inside("ioc"):
        listener = socket.create_server(("203.0.113.50", 5064))
    with network.inside("a"):
        sock = socket.create_connection(("203.0.113.50", 5064))
    with listener, sock:
        network.unplug("a", "plant")
        watch = WriteWatch(Mock(sock=sock, closed=False, acknowledged=int), margin := 5)
        watch.add(Sent(1, written_at := monotonic(), Mock(), Mock()))
        sock.send(b"x")

        def is_ahead_a_second_later():
            watch.renew(now := monotonic())
            timeout = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) / 1000
            assert timeout > now - written_at + margin - 0.05
            return now > written_at + 1

        wait_until(is_ahead_a_second_later)
