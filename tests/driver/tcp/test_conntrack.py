import socket
import subprocess
import sys
from pathlib import Path

import pytest

from cagw.ca.addresses import Address
from cagw.driver.tcp.conntrack import Conntrack

SERVER = Address("198.51.100.21", 5064)
CLIENTS = [Address("198.51.100.50", port) for port in range(1000, 2000)]
CHECK = """
from cagw.ca.addresses import Address
from cagw.driver.tcp.conntrack import Conntrack
conntrack = Conntrack()
conntrack.check(Address("198.51.100.21", 5064))
print(conntrack.complaint)
"""


@pytest.fixture
def host(network):
    network.add_host("a", public="198.51.100.11")
    return network


def start_tracking(host):
    host.iptables("a", "-A INPUT -m conntrack --ctstate INVALID -j DROP")
    with host.inside("a"), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.sendto(b"", ("127.0.0.1", 9))


def entries():
    lines = Path("/proc/thread-self/net/nf_conntrack").read_text().splitlines()
    return [line for line in lines if "ESTABLISHED" in line]


def test_a_thousand_circuits_get_entries_and_lose_them_only_where_connections_are_tracked(host):
    conntrack = Conntrack()
    with host.inside("a"):
        conntrack.admit([(SERVER, it) for it in CLIENTS])
        assert entries() == []
    start_tracking(host)
    with host.inside("a"):
        for _ in range(2):
            conntrack.admit([(SERVER, it) for it in CLIENTS])
            assert (len(entries()), conntrack.complaint) == (1000, "")
        conntrack.forget([(SERVER, it) for it in CLIENTS[1:]])
        (entry,) = entries()
    assert "src=198.51.100.50 dst=198.51.100.21 sport=1000 dport=5064" in entry


def test_a_driver_that_cannot_change_the_entries_says_why(host):
    start_tracking(host)
    words = ["ip", "netns", "exec", host.netns("a"), "setpriv", "--bounding-set=-net_admin"]
    said = subprocess.check_output([*words, sys.executable, "-c", CHECK], text=True)
    assert "a stateful firewall would drop them; give rmt-driver CAP_NET_ADMIN" in said
