"""Real daemons with a real etcd, or with a fence command, that lose each other."""

import pytest

from rig.client import NORMAL
from rig.etcd import EtcdServer
from rig.floating import SERVICE, FloatingPair
from rig.pair import PATIENT, Pair
from rig.processes import wait_until

DATABASE = 'record(ao, "x") { field(VAL, "7") field(PINI, "YES") }'
ARBITER = '[arbiter]\nendpoints = ["{}"]\ntimeout_ms = 4000\nttl = 20\n'
# Both nodes write to one file, which so shows the order of what they did.
JOURNAL = """
[commands.drive]
start = ["sh", "-c", "echo start $CAGW_NODE >> journal"]
stop = ["sh", "-c", "echo stop $CAGW_NODE >> journal"]
"""
FENCE = """
[fence]
command = ["sh", "-c", "echo $CAGW_NODE fences {partner} >> journal; cat power"]
delay = 0
"""


@pytest.fixture
def etcd(site, network, needs):
    needs("etcd")
    network.add_host("etcd", public="198.51.100.5")
    return EtcdServer(site, "198.51.100.5", network, "etcd")


def split(pair, action="-I"):
    for node, last in (("a", 12), ("b", 11)):
        for subnet in ("198.51.100", "203.0.113"):
            pair.network.iptables(node, f"{action} INPUT -s {subnet}.{last} -j DROP")


def without_gateway(site, network, tables):
    for node, last in (("a", 11), ("b", 12)):
        network.add_host(node, public=f"198.51.100.{last}", plant=f"203.0.113.{last}")
    pair = Pair(site, "unused", network, tables=f'{tables}{JOURNAL}[driver]\nfirewall = "off"')
    pair.path.write_text("[pair]" + pair.path.read_text().partition("[pair]")[2])
    pair.start(daemons=["rmtd", "rmt-driver"]).settled()
    wait_until(lambda: "start a" in journal(pair))
    return pair


def journal(pair):
    """From the first master's start on."""
    lines = (pair.site.folder / "journal").read_text().splitlines()
    lines = lines[lines.index("start a") :] if "start a" in lines else []
    return [each for each in lines if each != "stop b"]


def doctor(pair, node):
    arguments = "--config", pair.path, "--node", node, "doctor"
    return pair.site.run("rmtctl", *arguments, netns=pair.network.netns(node)).stdout


def test_in_a_split_one_node_serves_and_resumes_the_circuits_of_the_other(site, network, etcd):
    pair = FloatingPair(site, network, DATABASE, timing=PATIENT, tables=ARBITER.format(etcd.plain))
    pair.start().whole()
    clients = [pair.connect("near", SERVICE[home]) for home in "ab"]
    channels = [client.open("x") for client in clients]
    for node in "ab":
        pair.await_protected(1, node)
    assert "arbiter: every member answers" in doctor(pair, "a")
    split(pair)
    pair.await_alarm("a", "no heartbeat")
    winner = pair.await_status("a", lambda status: status.arbiter.holder).arbiter.holder
    loser = "ab".replace(winner, "")
    wait_until(lambda: pair.on_host(winner) == "ab")
    wait_until(lambda: pair.on_host(loser) == "")
    pair.await_alarm(loser, f"this node serves nothing, because {winner} holds the lease")
    assert "this one rejoins by itself" in pair.rmtctl(loser, "status").stdout
    for client, channel in zip(clients, channels, strict=True):
        assert client.put(channel, 1) == NORMAL
    split(pair, "-D")
    pair.settled(winner, loser)
    pair.await_status(winner, lambda status: status.arbiter.holder == "")


def test_a_pair_outlives_its_arbiter_and_a_lone_node_waits_for_it(site, network, etcd):
    pair = without_gateway(site, network, ARBITER.format(etcd.plain))
    etcd.process.kill()
    pair.await_alarm("a", "arbiter: it cannot be used")
    assert "Connection refused" in doctor(pair, "a")
    assert pair.rmtctl("a", "failover").returncode == 0
    wait_until(lambda: "start b" in journal(pair))
    pair.processes["a", "rmtd"].kill()
    pair.await_alarm("b", "serves nothing, because it has neither its partner nor the lease")
    assert pair.status("b").state == "SLAVE_IO_FAIL"
    etcd.start()
    assert pair.await_state("b", "MASTER").arbiter.holder == "b"


def test_a_frozen_master_has_stopped_before_its_partner_starts(site, network, etcd):
    pair = without_gateway(site, network, ARBITER.format(etcd.plain))
    network.iptables("a", "-I OUTPUT -d 198.51.100.5 -j DROP")
    split(pair)
    pair.await_alarm("a", "no heartbeat")
    pair.processes["a", "rmtd"].freeze()
    wait_until(lambda: "start b" in journal(pair))
    pair.processes["a", "rmtd"].thaw()
    pair.await_alarm("a", "arbiter: this node serves nothing")
    assert journal(pair) == ["start a", "stop a", "start b"]


def test_a_takeover_waits_until_the_fence_command_has_succeeded(site, network):
    pair = without_gateway(site, network, FENCE)
    pair.processes["a", "rmtd"].kill()
    status = pair.await_alarm("b", "fence: the command failed: it exited with 1")
    assert (status.state, "No such file" in status.alarms[0]) == ("SLAVE", True)
    (site.folder / "power").write_text("off")
    wait_until(lambda: "start b" in journal(pair))
    assert journal(pair)[-2:] == ["b fences a", "start b"]
