import json
import socket
import subprocess

from cagw.driver.tcp.neighbours import drop_waiting_packets


def ip(*words, feed=None):
    return subprocess.check_output(["ip", *words], input=feed, text=True)


def neighbours():
    return {each["dst"]: each["state"] for each in json.loads(ip("-json", "-4", "neighbour"))}


def test_only_the_neighbours_that_packets_wait_for_are_forgotten(network):
    # So many that the kernel's answer takes several datagrams.
    known = [f"198.18.{1 + number // 200}.{1 + number % 200}" for number in range(1000)]
    lines = [
        "link add near up type veth peer name far",
        "link set far up",
        "address add 198.18.0.1/16 dev near",
        "ntable change name arp_cache dev near retrans 600000",
        *(f"neighbour add {each} lladdr 02:00:00:00:00:01 dev near" for each in known),
    ]
    network.add_host("alone")
    with network.inside("alone"), socket.socket(type=socket.SOCK_DGRAM) as sock:
        ip("-batch", "-", feed="\n".join([*lines, ""]))
        for absent in ("198.18.0.2", "198.18.0.3"):
            sock.sendto(b"waiting", (absent, 9))
            assert neighbours()[absent] == ["INCOMPLETE"]
        drop_waiting_packets()
        assert neighbours().keys() == set(known)
