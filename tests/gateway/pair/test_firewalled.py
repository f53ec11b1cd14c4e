"""Circuits that come and go among hosts with stateful firewalls."""

import pytest

from rig import client as ca
from rig.floating import SERVICE, FloatingPair
from rig.processes import wait_until
from rig.records import DATABASE

IMAGE = [float(number) for number in range(250_000)]
ADDRESS = SERVICE["a"][0]
# What docs/firewalls.md asks for, and nothing else.
NODE_PORTS = ["udp dport { 5064, 5065 }", "udp sport 5064", "tcp dport 5064"]


@pytest.fixture
def unstarted(site, network):
    return FloatingPair(site, network, DATABASE)


def add_firewalls(pair, is_strict):
    """On every host. Strict ones drop by default, and take up no connection midway."""
    link = pair.path.read_text().partition("heartbeat_port = ")[2].split()[0]
    ports = [*NODE_PORTS, f"udp dport {link}", f"tcp dport {link}"]
    for host in ("a", "b", "near", "router", "far"):
        chains = {hook: ["ct state invalid drop"] for hook in ("input", "output", "forward")}
        if is_strict:
            chains["input"] += ["iif lo accept", "ct state established accept"]
            chains["input"] += [f"ct state new {it} accept" for it in ports if host in ("a", "b")]
            chains["input"] += ["drop"]
        for hook, rules in chains.items():
            chain = f"chain {hook} {{ type filter hook {hook} priority 0; {'; '.join(rules)}; }}"
            pair.network.run(host, f"nft add table ip site {{ {chain}; }}")
        for name, value in (
            ("netfilter/nf_conntrack_tcp_loose", int(not is_strict)),
            ("ipv4/conf/all/rp_filter", 1),
        ):
            with pair.network.inside(host), open(f"/proc/sys/net/{name}", "w") as file:  # noqa: PTH123
                file.write(str(value))
    return pair


def tracked(pair, node):
    with pair.network.inside(node), open("/proc/thread-self/net/nf_conntrack") as table:  # noqa: PTH123
        return [line for line in table if f"dst={ADDRESS} " in line and "ESTABLISHED" in line]


def protected(pair, node, count=1):
    pair.await_status(node, lambda it: it.circuits and it.circuits.protected == count)


def carries_an_image(client, image):
    """Each way, and far more than the window that a firewall may remember."""
    assert client.put(image, *IMAGE) == ca.NORMAL
    return client.read(image, count=0).payload == ca.doubles(*IMAGE)


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_circuit_goes_and_returns_by_moves_and_by_takeovers(unstarted, is_strict):
    pair = add_firewalls(unstarted, is_strict).start().whole()
    client = pair.connect()
    image = client.open("image")
    assert tracked(pair, "a")
    pair.order("a", "drain")
    assert carries_an_image(client, image)
    wait_until(lambda: not tracked(pair, "a"))
    protected(pair, "b")
    pair.network.unplug("b", "public", "plant")  # so b's firewall goes on remembering the circuit
    pair.await_status("a", lambda status: status.circuits.resumed)
    assert carries_an_image(client, image)
    pair.network.plug("b", "public", "plant")
    pair.await_places("a", a=["b"], b=["b"])  # since a is still drained
    assert carries_an_image(client, image)
    pair.order("a", "undrain")
    assert carries_an_image(client, image)
    protected(pair, "a")
    pair.cut_power("a")
    pair.await_status("b", lambda status: status.circuits.resumed)
    assert carries_an_image(client, image)


def test_clients_that_cannot_be_resumed_are_reset_through_strict_firewalls(site, network):
    pair = FloatingPair(site, network, DATABASE, pair="protect_circuits = false")
    add_firewalls(pair, is_strict=True).start().whole()
    clients = [pair.connect(host) for host in ("near", "far")]
    assert [client.get("ao") for client in clients] == [3.25] * 2
    pair.await_pv("b", "rmt:partnerCircuits", 2)
    pair.cut_power("a")
    assert all(client.is_closed_by_peer() for client in clients)
    wait_until(lambda: not tracked(pair, "b"))
