"""The mirror gives back the input that it has seen, and its rules harm no other traffic."""

import random
import signal
import socket

import pytest

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.driver.tcp.mirror import Mirror
from cagw.rmt.ipc.tcp_state import Ends
from rig import client as ca
from rig.floating import FloatingPair
from rig.processes import wait_until
from rig.records import DATABASE

ENDS = Ends(Address("192.0.2.21", 5064), Address("192.0.2.50", 40000))


def copy_of(sequence, data, ends=ENDS):
    packet = packets.segment(ends.peer, ends.own, sequence, 0, 1, clocks=(1, 1), data=data)
    return packet[:2] + len(packet).to_bytes(2) + packet[4:] + bytes(6)


@pytest.mark.parametrize("seed", range(40))
def test_input_is_whole_up_to_its_first_hole_in_whatever_order_and_pieces_it_came(seed):
    choices, mirror = random.Random(seed), Mirror()
    stream, origin, seen = choices.randbytes(200), 2**32 - 100, set()
    for _ in range(choices.randrange(60)):
        start = choices.randrange(200)
        data = stream[start : start + choices.randint(1, 30)]
        mirror.add(copy_of(origin + start, data))
        mirror.add(copy_of(origin + start, bytes(40), ENDS._replace(peer=Address("192.0.2.50", 1))))
        seen.update(range(start, start + len(data)))
    start = choices.randrange(200)
    end = next(it for it in range(start, 201) if it not in seen)
    assert mirror.input(ENDS, (origin + start) % 2**32) == stream[start:end]


def test_its_memory_is_bounded_and_the_latest_input_is_kept():
    mirror, data = Mirror(), bytes(60_000)
    for number in range(400):
        mirror.add(copy_of(number * len(data), data))
    assert mirror.input(ENDS, 0) == b""
    assert len(mirror.input(ENDS, 300 * len(data))) == 100 * len(data)


def counter(pair, host, name):
    return int(pair.network.run(host, f"nstat -asz {name}").split()[-2])


def test_copies_are_not_forwarded_and_a_dead_partner_sends_clients_no_icmp(site, network):
    pair = FloatingPair(site, network, DATABASE).start().whole()
    pair.await_mirror()
    pair.sysctl("b", "ip_forward", 1)
    client = pair.connect("near")
    x = client.open("x")
    assert client.put(x, 1) == ca.NORMAL
    assert [counter(pair, "b", it) for it in ("IpForwDatagrams", "IpInHdrErrors")] == [0, 0]
    pair.cut_power("b")
    network.ip("a", "neighbour flush all")

    def has_given_up():
        assert client.put(x, 2) == ca.NORMAL
        return counter(pair, "a", "IcmpOutDestUnreachs") > 100

    wait_until(has_given_up)
    assert counter(pair, "near", "IcmpInMsgs") == 0


def test_the_rules_go_when_the_driver_stops_but_not_when_it_is_killed(site, network):
    pair = FloatingPair(site, network, DATABASE).start().whole()
    pair.await_mirror()
    pair.processes["a", "rmt-driver"].kill()
    pair.processes["b", "rmt-driver"].signal(signal.SIGTERM)
    wait_until(lambda: "cagw_mirror" not in network.run("b", "nft list tables"))
    assert "cagw_mirror" in network.run("a", "nft list tables")


def test_only_tcp_is_copied_so_two_nodes_with_one_address_make_no_storm(site, network):
    pair = FloatingPair(site, network, DATABASE, ioc_service=True).start().whole()
    pair.await_mirror()
    network.ip("b", "address add 203.0.113.21/32 dev plant")
    network.ip("ioc", f"neighbour replace 203.0.113.21 lladdr {pair.hardware('a')} dev plant")
    network.iptables("b", "-I INPUT -p udp --dport 9")
    with network.inside("ioc"), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(30)
        sock.connect(("203.0.113.21", 9))
        sock.send(b"x")
        with pytest.raises(ConnectionRefusedError):
            sock.recv(1)
    assert network.iptables("b", "-nvxL INPUT 1").split()[0] == "0"
