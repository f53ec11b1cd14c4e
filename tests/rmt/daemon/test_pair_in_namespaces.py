"""A client, two nodes and an IOC on hosts of their own, with iptables and broadcast searches."""

from collections import Counter

import pytest

from rig.pair import PATIENT, Pair
from rig.processes import wait_until

NAMES = [f"pv{number}" for number in range(200)]
DATABASE = "\n".join(f'record(ao, "{name}") {{ field(PINI, "YES") }}' for name in NAMES)
BROADCASTING = {
    "EPICS_CA_AUTO_ADDR_LIST": "YES",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "YES",
    "EPICS_CAS_INTF_ADDR_LIST": None,
}
DROP = "-s 198.51.100.{}/32 -p udp -m udp --sport 5064 "


def build(site, network, timing=PATIENT):
    network.add_host("client", public="198.51.100.50")
    network.add_host("a", public="198.51.100.11", plant="203.0.113.11")
    network.add_host("b", public="198.51.100.12", plant="203.0.113.12")
    network.add_host("ioc", plant="203.0.113.50")
    site.ioc(DATABASE, port=5064, variables=BROADCASTING, netns=network.netns("ioc"))
    return Pair(site, "203.0.113.255", network, timing=timing).start()


@pytest.fixture
def pair(site, network):
    pair = build(site, network).settled()
    wait_until(lambda: (is_fenced(pair, "a"), is_fenced(pair, "b")) == (False, True))
    return pair


def is_fenced(pair, node):
    return DROP.format({"a": 11, "b": 12}[node]) in pair.network.iptables(node, "-S")


def broadcaster(pair):
    with pair.network.inside("client"):
        return pair.site.searcher(("198.51.100.255", 5064), source="198.51.100.50")


def new_client(pair, names=NAMES):
    netns = pair.network.netns("client")
    monitor = pair.site.client_script(
        "libca_monitor.py", *names, variables=BROADCASTING, netns=netns
    )
    monitor.wait_for("value pv", times=len(names))
    return monitor


def hosts_of(monitor):
    return Counter(line.split()[2] for line in monitor.lines_with("up pv"))


def test_each_search_gets_exactly_one_reply(pair):
    searcher = broadcaster(pair)
    for _ in ("cold", "warm"):
        ids = searcher.send(*NAMES)
        for search_id in ids:
            searcher.await_reply(search_id)
        while searcher.collect(0.5):
            pass
        assert [len(searcher.replies(search_id)) for search_id in ids] == [1] * 200
    assert Counter(reply.server for reply in searcher.found) == dict.fromkeys(
        pair.address.values(), 200
    )


def test_libca_splits_evenly_without_a_warning_and_rides_out_a_failover(pair):
    monitor = new_client(pair)
    assert hosts_of(monitor) == {"198.51.100.11:5064": 100, "198.51.100.12:5064": 100}
    assert pair.rmtctl("b", "failover").returncode == 0
    wait_until(lambda: (is_fenced(pair, "a"), is_fenced(pair, "b")) == (True, False))
    second = new_client(pair)
    assert sorted(hosts_of(second).values()) == [100, 100]
    for client in (monitor, second):
        assert client.lines_with("Identical") == client.lines_with("down pv") == []


@pytest.mark.parametrize("fault", ["killed", "unplugged"])
def test_at_the_default_timing_a_new_client_connects_after_the_master_is_lost(site, network, fault):
    """A busy machine may move the role at this timing, so either node may be the master."""
    pair = build(site, network, timing="")
    status = pair.await_status(
        "a", lambda each: {each.state, each.partner.state} == {"MASTER", "SLAVE"}
    )
    master, survivor = "ab" if status.state == "MASTER" else "ba"
    if fault == "killed":
        pair.kill(master)
    else:
        network.unplug(master, "public", "plant")
    pair.await_state(survivor, "MASTER", "UNKNOWN")
    assert hosts_of(new_client(pair)) == {"{}:{}".format(*pair.address[survivor]): 200}


def test_a_connected_client_comes_back_through_the_survivor(pair):
    monitor = new_client(pair, NAMES[:2])
    pair.kill("a")
    monitor.wait_for("198.51.100.12:5064", times=2)
    monitor.wait_for("value pv", times=3)
    assert len(monitor.lines_with("down pv")) == 1


def test_an_unplugged_master_that_returns_becomes_slave(pair):
    pair.network.unplug("a", "public", "plant")
    pair.await_state("b", "MASTER", "UNKNOWN")
    pair.network.plug("a", "public", "plant")
    pair.settled("b", "a")
    assert pair.transitions("b") == ["SLAVE", "MASTER"]


@pytest.mark.parametrize(("path", "link"), [("private", "plant"), ("public", "public")])
def test_losing_one_path_is_an_alarm(pair, path, link):
    searcher = broadcaster(pair)
    searcher.find("pv0")
    rule = f"INPUT -i {link} -p udp ! --dport 5064 -j DROP"
    for node in "ab":
        pair.network.iptables(node, f"-I {rule}")
    for node in "ab":
        pair.await_alarm(node, f"no heartbeat on the {path} path")
    # Clients may be unable to reach a partner that the master cannot hear on their network.
    wanted = {pair.address[node] for node in ("ab" if path == "private" else "a")}
    wait_until(lambda: {searcher.find("pv0").server for _ in range(4)} == wanted)
    for node in "ab":
        pair.network.iptables(node, f"-D {rule}")
    pair.await_status("a", lambda status: not status.alarms)
    assert (pair.transitions("a"), pair.transitions("b")) == (["MASTER"], ["SLAVE"])


@pytest.mark.parametrize("link", ["public", "plant"])
def test_a_master_that_loses_the_clients_or_the_iocs_cable_hands_over(pair, link):
    pair.network.unplug("a", link)
    assert pair.await_state("b", "MASTER").partner.fault == f"link: {link} has no carrier"
    assert hosts_of(new_client(pair)) == {"198.51.100.12:5064": 200}


def test_a_cable_is_watched_although_its_address_came_after_the_start(site, network):
    network.add_host("a", public="198.51.100.11", plant="198.18.0.11")
    pair = Pair(site, "203.0.113.255", network).start("a", ["rmtd"])
    pair.await_status("a", lambda status: "link" in status.drivers)
    network.ip("a", "address add 203.0.113.11/24 dev plant")
    network.unplug("a", "plant")
    pair.await_alarm("a", "link: plant has no carrier")
