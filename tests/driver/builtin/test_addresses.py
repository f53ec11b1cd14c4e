"""Service addresses without protection, with clients on the nodes' subnet and behind a router."""

import signal
import socket

import pytest

from cagw.ca import wire
from rig.floating import SERVICE, FloatingPair
from rig.pair import DAEMONS
from rig.processes import command, wait_until

NAMES = [f"pv{number}" for number in range(4)]
DATABASE = "\n".join(
    f'record(calc, "{name}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}' for name in NAMES
)
ASKING = {"EPICS_CA_ADDR_LIST": "198.51.100.11:5064 198.51.100.12:5064"}


@pytest.fixture
def unstarted(site, network):
    return FloatingPair(site, network, DATABASE, pair="protect_circuits = false")


@pytest.fixture
def pair(unstarted):
    return unstarted.start().whole()


def idle_circuit(pair, host, node):
    with pair.network.inside(host):
        sock = pair.site.keep(socket.create_connection(SERVICE[node], timeout=20))
    assert sock.recv(100) == wire.message(wire.Command.VERSION, 0, wire.MINOR_VERSION)
    return sock


def await_known(pair, node, count):
    pair.await_pv(node, "rmt:partnerCircuits", count)


def assert_reset(sock):
    with pytest.raises(ConnectionResetError):
        sock.recv(100)


def hearing(pair, node, host, times=1):
    pair.processes[node, "cagw"].wait_for(f"partner's circuits from {host}", times)


def test_replies_and_beacons_carry_the_service_addresses(site, pair):
    with pair.network.inside("near"):
        beacons = site.keep(socket.socket(type=socket.SOCK_DGRAM))
        searcher = site.searcher(SERVICE["a"], source="198.51.100.50")
    beacons.bind(("198.51.100.255", site.repeater_port))
    beacons.settimeout(30)
    wait_until(lambda: {searcher.find("pv0").server for _ in "ab"} == set(SERVICE.values()))
    assert pair.rmtctl("a", "failover").returncode == 0
    while (datagram := beacons.recvfrom(100))[1][0] != "198.51.100.12":
        pass
    assert socket.inet_ntoa(datagram[0][12:16]) == "198.51.100.22"
    assert "addresses   a's on a, b's on b" in pair.rmtctl("b", "status").stdout


@pytest.mark.parametrize(("lost", "survivor"), ["ab", "ba"])
def test_after_a_power_loss_every_client_is_told_and_gets_its_data_again(
    site, network, lost, survivor
):
    # These names fall to both nodes, so every client has a circuit to lose.
    options = 'protect_circuits = false\nbalance = "pv"'
    pair = FloatingPair(site, network, DATABASE, pair=options).start().whole()
    monitors = [
        site.client_script(script, *NAMES, variables=ASKING, netns=pair.network.netns(host))
        for script in ("libca_monitor.py", "caproto_monitor.py")
        for host in ("near", "far")
    ]
    idle = [idle_circuit(pair, host, lost) for host in ("near", "far")]
    spared = idle_circuit(pair, "far", survivor)
    for monitor in monitors:
        for name in NAMES:
            monitor.wait_for(f"value {name}", times=5)
    await_known(pair, survivor, len(monitors) + len(idle))
    pair.cut_power(lost)
    for sock in idle:
        assert_reset(sock)
    assert pair.on_host(survivor) == "ab"
    for monitor in monitors:
        for name in NAMES:
            monitor.wait_for(f"value {name}", times=len(monitor.lines_with(f"value {name}")) + 2)
    spared.sendall(wire.message(wire.Command.ECHO))
    assert spared.recv(100) == wire.message(wire.Command.ECHO)


def test_the_journal_takes_the_public_path_while_the_private_is_down_and_catches_up(pair):
    hearing(pair, "b", "203.0.113.11")
    pair.network.iptables("b", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    pair.network.iptables("b", "-I INPUT -p tcp -s 198.51.100.11 -j DROP")
    opened_in_the_break = idle_circuit(pair, "near", "a")
    pair.await_alarm("b", "it does not hear of the partner's circuits")
    pair.network.iptables("b", "-D INPUT 1")
    hearing(pair, "b", "198.51.100.11")
    before = len(pair.processes["b", "cagw"].lines_with("circuits from 203.0.113.11"))
    pair.network.iptables("b", "-D INPUT 1")
    hearing(pair, "b", "203.0.113.11", before + 1)
    await_known(pair, "b", 1)
    pair.cut_power("a")
    assert_reset(opened_in_the_break)


def test_a_frozen_node_loses_its_address_and_gets_it_back_later(pair):
    sock = idle_circuit(pair, "far", "a")
    await_known(pair, "b", 1)
    for daemon in DAEMONS:
        pair.processes["a", daemon].freeze()
    assert_reset(sock)
    wait_until(lambda: pair.on_host("a") == "")
    for daemon in DAEMONS:
        pair.processes["a", daemon].thaw()
    pair.await_alarm("a", "the service address of a is on b")
    wait_until(lambda: "198.51.100.21" not in pair.network.run("a", "ss -tnH state established"))
    pair.await_places("a", a=["a"], b=["b"])
    assert (pair.on_host("a"), pair.on_host("b")) == ("a", "b")
    idle_circuit(pair, "far", "a")


@pytest.mark.parametrize("daemon", ["rmtd", "rmt-driver"])
def test_a_daemon_that_is_stopped_leaves_no_address_behind(pair, daemon):
    process = pair.processes["b", daemon]
    process.signal(signal.SIGTERM)
    assert (process.popen.wait(20), pair.on_host("b")) == (0, "")
    pair.await_places("a", a=["a"], b=["a"])


def test_without_the_privilege_it_says_so_and_serves_on_the_public_address(site, unstarted):
    # The node is alone, so it need not wait for a partner.
    text = unstarted.path.read_text().replace("startup_ms = 15000", "startup_ms = 0")
    unstarted.path.write_text(text)
    pair = unstarted.start("a", ["cagw", "rmtd"])
    driver = [command("rmt-driver"), "--config", pair.path, "--node", "a"]
    without = ["setpriv", "--bounding-set", "-net_admin,-net_raw"]
    site.start("driver", [*without, *driver], netns=pair.network.netns("a"))
    pair.await_alarm("a", "give rmt-driver CAP_NET_ADMIN and CAP_NET_RAW")
    with pair.network.inside("near"):
        searcher = site.searcher(pair.address["a"], source="198.51.100.50")
    pair.await_state("a", "MASTER_IO_FAIL")
    assert searcher.find("pv0").server == pair.address["a"]
