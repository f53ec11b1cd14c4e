"""The third heartbeat path, which the nodes find by themselves."""

import pytest

from cagw import config
from cagw.rmt.daemon.ioc_network import find_ioc_address
from rig.pair import Pair

# Only rmtd runs, and a node without a worker would wait for it until the start-up ends.
TIMING = "heartbeat_ms = 100\nsilence_ms = 2000\nstartup_ms = 2000"


@pytest.fixture
def pair(site, network):
    for node, last in (("a", 11), ("b", 12)):
        links = {"public": "198.51.100", "direct": "203.0.113", "plant": "192.0.2"}
        network.add_host(node, **{link: f"{subnet}.{last}" for link, subnet in links.items()})
    return Pair(site, "192.0.2.255", network, timing=TIMING)


def block(pair, *links):
    for node in "ab":
        for link in links:
            pair.network.iptables(node, f"-I INPUT -i {link} -j DROP")


def await_roles(pair):
    def is_settled(status):
        return {status.state, status.partner.state} == {"MASTER_IO_FAIL", "SLAVE_IO_FAIL"}

    return {node: pair.await_status(node, is_settled).state for node in "ab"}


def test_the_pair_stays_whole_through_the_loss_of_both_usual_paths_and_a_restart(pair):
    roles = await_roles(pair.start(daemons=["rmtd"]))
    for node in "ab":
        pair.await_status(node, lambda status: status.ioc_path and status.ioc_path.state == "up")
    block(pair, "public", "direct")
    for node in "ab":
        status = pair.await_status(node, lambda status: set(status.paths.values()) == {"down"})
        assert (status.state, status.partner.state != "UNKNOWN") == (roles[node], True)
    assert "public down, private down, IOC network up" in pair.rmtctl("a", "status").stdout
    slave = next(node for node in "ab" if roles[node] == "SLAVE_IO_FAIL")
    pair.processes[slave, "rmtd"].kill()
    assert await_roles(pair.start(slave, ["rmtd"])) == roles
    assert pair.transitions(slave) == ["SLAVE_IO_FAIL"]


def test_a_firewall_that_blocks_the_third_path_raises_no_alarm(pair):
    block(pair, "plant")
    await_roles(pair.start(daemons=["rmtd"]))
    status = pair.await_status("a", lambda status: status.ioc_path)
    assert (status.ioc_path.state, status.ioc_path.partner_address) == ("down", "192.0.2.12")
    assert [alarm for alarm in status.alarms if "heartbeat" in alarm] == []


@pytest.mark.parametrize(
    ("iocs", "ioc_service", "found"),
    [
        ("192.0.2.255", False, "192.0.2.11"),
        ('198.51.100.9", "192.0.2.9:5066', False, "192.0.2.11"),
        ("203.0.113.255", False, "203.0.113.11"),
        ("198.18.0.1", False, ""),
        ("127.0.0.1", False, ""),
        ("198.51.100.9", True, "192.0.2.11"),
    ],
)
def test_a_node_finds_its_fixed_address_towards_the_iocs(site, pair, iocs, ioc_service, found):
    path = Pair(site, iocs, pair.network, service=True).path
    for last in (21, 22) * ioc_service:
        service = f'service = "198.51.100.{last}"'
        text = path.read_text().replace(service, f'{service}\nioc_service = "192.0.2.{last}"')
        path.write_text(text)
    pair.network.ip("a", "address add 192.0.2.21/32 dev plant")
    with pair.network.inside("a"):
        assert find_ioc_address(config.load(path, "a")) == found
