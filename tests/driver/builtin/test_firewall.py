import socket
import subprocess
import sys

import pytest

from rig.pair import Pair
from rig.processes import command, wait_until

OTHERS = [
    "-N SITE",
    "-A INPUT -p tcp -m tcp --dport 22 -j ACCEPT",
    "-A OUTPUT -p udp -j SITE",
    "-A SITE -m comment --comment theirs -j ACCEPT",
]


@pytest.fixture
def pair(site, network):
    network.add_host("a", public="198.51.100.11", plant="203.0.113.11")
    for rule in OTHERS:
        network.iptables("a", rule)
    return Pair(site, "203.0.113.255", network, timing="startup_ms = 0")


def rules(pair):
    return [line for line in pair.network.iptables("a", "-S").splitlines() if line[:2] != "-P"]


def drops(pair):
    return [rule for rule in rules(pair) if rule.endswith("-j DROP")]


def start_driver(pair, path=None):
    driver = pair.start("a", ["rmt-driver"], path).processes["a", "rmt-driver"]
    driver.wait_for("search replies are dropped")
    return driver


def can_send(pair, host="198.51.100.11", port=5064):
    with pair.network.inside("a"), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((host, port))
        try:
            return sock.sendto(b"x", ("127.0.0.1", 9)) == 1
        except PermissionError:
            return False


@pytest.mark.parametrize(
    ("mode", "flush"),
    [
        ("iptables", "iptables-legacy -F RMT"),
        ("nft", "nft flush ruleset"),
        ("iptables-command", "iptables -F RMT"),
    ],
)
def test_each_kind_of_firewall_stops_the_replies_of_a_slave_and_nothing_else(pair, mode, flush):
    pair.path.write_text(pair.path.read_text() + f'[driver]\nfirewall = "{mode}"\n')
    start_driver(pair).kill()
    driver = start_driver(pair)
    assert (can_send(pair), can_send(pair, port=6064), can_send(pair, "203.0.113.11")) == (
        False,
        True,
        True,
    )
    pair.network.run("a", flush)
    driver.wait_for("restored it")
    assert not can_send(pair)
    pair.start("a", ["rmtd"])
    wait_until(lambda: can_send(pair))
    pair.processes["a", "rmtd"].kill()
    wait_until(lambda: not can_send(pair))
    assert driver.terminate() == 0
    assert can_send(pair)
    assert "RMT" not in pair.network.run("a", "nft list ruleset") + "".join(rules(pair))


def test_the_rule_is_lifted_for_a_master_and_returns_when_its_lease_lapses(pair):
    start_driver(pair)
    pair.start("a", ["rmtd"])
    wait_until(lambda: not drops(pair))
    pair.processes["a", "rmtd"].freeze()
    wait_until(lambda: drops(pair))
    assert [rule for rule in rules(pair) if "RMT" not in rule] == OTHERS


def test_what_a_crash_left_is_replaced_and_a_clean_stop_leaves_nothing(site, pair):
    start_driver(pair).kill()
    moved = site.write("pair.toml", pair.path.read_text().replace("port = 5064", "port = 6064"))
    driver = start_driver(pair, moved)
    (drop,) = drops(pair)
    assert "--sport 6064" in drop
    assert rules(pair).count("-A OUTPUT -j RMT") == 1
    assert driver.terminate() == 0
    assert rules(pair) == OTHERS


def test_two_gateways_on_a_host_share_the_chain(site, pair):
    text = (
        pair.path.read_text()
        .replace("port = 5064", "port = 6064")
        .replace('dir = "a"', 'dir = "c"')
    )
    first = start_driver(pair)
    start_driver(pair, site.write("pair.toml", text))
    assert len(drops(pair)) == 2
    first.terminate()
    (drop,) = drops(pair)
    assert "--sport 6064" in drop
    assert "-A OUTPUT -j RMT" in rules(pair)


def test_a_flushed_table_is_mended(pair):
    driver = start_driver(pair)
    pair.network.iptables("a", "-F")
    driver.wait_for("restored it")
    assert len(drops(pair)) == 1
    assert "-A OUTPUT -j RMT" in rules(pair)
    pair.network.iptables("a", "-I OUTPUT -j ACCEPT")
    driver.wait_for("restored it", times=2)
    assert [rule for rule in rules(pair) if "OUTPUT" in rule] == [
        "-A OUTPUT -j RMT",
        "-A OUTPUT -j ACCEPT",
    ]


def test_a_node_cannot_serve_behind_the_rule_of_a_dead_driver_and_says_so(pair):
    start_driver(pair).kill()
    status = pair.start("a", ["cagw", "rmtd"]).await_alarm("a", "still drops search replies")
    assert status.health == "down"


def test_a_driver_that_was_never_started_is_an_alarm_and_one_that_crashed_a_fault(pair):
    pair.start("a", ["cagw", "rmtd"])
    assert pair.await_state("a", "MASTER").drivers["rmt-driver"].warnings
    start_driver(pair).kill()
    pair.await_state("a", "MASTER_IO_FAIL")
    start_driver(pair)
    pair.await_state("a", "MASTER")


@pytest.mark.parametrize(("mode", "state"), [("auto", "MASTER"), ("iptables", "MASTER_IO_FAIL")])
def test_without_the_capability_there_is_an_alarm_that_says_so(site, pair, mode, state):
    pair.path.write_text(pair.path.read_text() + f'[driver]\nfirewall = "{mode}"\n')
    driver = [command("rmt-driver"), "--config", pair.path, "--node", "a"]
    powerless = ["setpriv", "--bounding-set=-net_admin,-net_raw", *driver]
    site.start("powerless", powerless, netns=pair.network.netns("a"))
    pair.start("a", ["cagw", "rmtd"]).await_alarm("a", "it needs CAP_NET_ADMIN")
    pair.await_state("a", state)
    assert rules(pair) == OTHERS


def test_python_iptables_is_loaded_without_setuptools(network):
    network.add_host("a")
    script = """
import sys
from cagw.ca.addresses import Address
from cagw.driver.builtin.iptables import Iptables
assert Iptables(Address("198.51.100.11", 5064), "owner").set_blocked(True)
print(sys.modules.keys() & {"distutils", "setuptools"})
"""
    with network.inside("a"):
        assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert "-j DROP" in network.iptables("a", "-S RMT")
