"""A gateway on a host with several interfaces."""

import socket

import pytest

from rig import client as ca
from rig.records import DATABASE

AUTOMATIC = {"EPICS_CA_AUTO_ADDR_LIST": None, "EPICS_CAS_AUTO_BEACON_ADDR_LIST": None}


@pytest.fixture
def hosts(site, network):
    network.add_host("client", office="198.51.100.50")
    network.add_host("gw", office="198.51.100.1", plant="203.0.113.1")
    network.add_host("ioc", plant="203.0.113.50")
    variables = {"EPICS_CAS_INTF_ADDR_LIST": None}
    site.ioc(DATABASE, port=5064, variables=variables, netns=network.netns("ioc"))
    return network


def searcher_on(site, hosts, host, source, target, port=5064):
    with hosts.inside(host):
        return site.searcher((target, port), source=source)


def test_without_addresses_it_serves_and_searches_on_every_interface(site, hosts):
    gateway = site.cagw("-ro", variables=AUTOMATIC, netns=hosts.netns("gw"))
    searcher = searcher_on(site, hosts, "client", "198.51.100.50", "198.51.100.255")
    server = searcher.find("ao").server
    assert server == ("198.51.100.1", 5064)
    with hosts.inside("client"):
        assert site.connect(server).get("ao") == 3.25
    assert gateway.lines_with("WARNING") == []


@pytest.mark.parametrize("target", ["198.51.100.255", "255.255.255.255", "198.51.100.1"])
def test_bound_to_one_address_it_hears_that_subnet_and_no_other(site, hosts, target):
    site.cagw("-sip", "198.51.100.1", "-prefix", "gw", variables=AUTOMATIC, netns=hosts.netns("gw"))
    searcher = searcher_on(site, hosts, "client", "198.51.100.50", target)
    search_id = searcher.find("ao").search_id
    searcher.find("x")
    assert [reply.server for reply in searcher.replies(search_id)] == [("198.51.100.1", 5064)]
    for elsewhere in ("203.0.113.255", "255.255.255.255", "203.0.113.1"):
        stranger = searcher_on(site, hosts, "ioc", "203.0.113.50", elsewhere)
        assert stranger.is_unanswered("gw:dead", lambda: searcher.find("gw:dead"))


def test_it_hears_a_multicast_group_in_its_interface_list(site, hosts):
    site.cagw("-sip", "198.51.100.1 239.1.2.3", "-cip", "203.0.113.255", netns=hosts.netns("gw"))
    searcher = searcher_on(site, hosts, "client", "198.51.100.50", "239.1.2.3")
    assert searcher.find("ao").server == ("198.51.100.1", 5064)


def test_its_beacons_are_broadcast_on_the_subnet_that_it_serves(site, hosts):
    with hosts.inside("client"):
        sock = site.keep(socket.socket(type=socket.SOCK_DGRAM))
    sock.bind(("", site.repeater_port))
    sock.settimeout(20)
    site.cagw("-sip", "198.51.100.1", variables=AUTOMATIC, netns=hosts.netns("gw"))
    (beacon,) = ca.unpack_all(sock.recv(100))
    assert (beacon.command, beacon.count, beacon.p2.to_bytes(4)) == (
        13,
        5064,
        bytes([198, 51, 100, 1]),
    )


def test_beside_an_ioc_on_the_default_port_it_takes_another_and_says_so(site, hosts):
    gateway = site.cagw("-prefix", "gw", variables=AUTOMATIC, netns=hosts.netns("ioc"))
    searcher = searcher_on(site, hosts, "gw", "203.0.113.1", "203.0.113.255")
    port = searcher.find("gw:dead").server[1]
    assert gateway.lines_with(f"another server has TCP port 5064, so this one takes {port};")
