"""However a split brain ends, the clients keep their circuits or soon find the right node."""

import time

import pytest

from rig.floating import SERVICE, FloatingPair
from rig.processes import wait_until

DATABASE = 'record(calc, "count") { field(SCAN, ".1 second") field(CALC, "VAL+1") }'
ADDRESS = SERVICE["a"][0]
HEARTBEATS = "INPUT -p udp ! --dport 5064 ! --sport 5064 -j DROP"
ALL_UDP = "INPUT -p udp -j DROP"


@pytest.fixture
def pair(site, network):
    return FloatingPair(site, network, DATABASE).start().whole()


def block(pair, node, rule, action="-I"):
    """Only what comes from its partner."""
    for subnet in ("198.51.100", "203.0.113"):
        partner = f"{subnet}.{12 if node == 'a' else 11}"
        pair.network.iptables(node, f"{action} {rule} -s {partner}")


def hardware(pair, node):
    return pair.network.ip(node, "-brief link show public").split()[2]


def arp_entry_names(pair, node):
    return hardware(pair, node) in pair.network.ip("near", f"neighbour show {ADDRESS}")


def set_arp_entry(pair, node, state):
    """An announcement changes a stale entry, and never a permanent one."""
    entry = f"{ADDRESS} lladdr {hardware(pair, node)} dev public nud {state}"
    pair.network.ip("near", f"neighbour replace {entry}")


def leave_arp_entry_on(pair, node):
    """Outlasts the announcements of both takeovers. Only a new one can then change the entry."""
    pair.sysctl("near", "neigh/public/delay_first_probe_time", 3600)

    def stays():
        set_arp_entry(pair, node, "stale")
        time.sleep(1)
        return arp_entry_names(pair, node)

    wait_until(stays)


def split(pair, rule):
    for node in "ab":
        block(pair, node, rule)
    for node in "ab":
        pair.await_places(node, a=[node], b=[node])


def test_when_the_alarm_clears_the_survivor_claims_and_resets_the_other_nodes_clients(pair):
    # Node a gets no answer when it asks who else has an address, so the alarm is its only sign.
    for words in (
        "add table arp quiet",
        "add chain arp quiet output { type filter hook output priority 0 ; }",
        "add rule arp quiet output arp daddr ip 0.0.0.0 drop",
    ):
        pair.network.run("b", f"nft {words}")
    split(pair, HEARTBEATS)
    pair.await_alarm("a", "split brain")
    set_arp_entry(pair, "b", "permanent")
    # Node a tries to reset the circuit as soon as it is told of it. That attempt is to be lost.
    pair.network.iptables("near", f"-I INPUT -m mac --mac-source {hardware(pair, 'a')} -j DROP")
    client = pair.connect("near")
    client.echo()
    driver = pair.processes["a", "rmt-driver"]
    driver.wait_for("resetting 1 circuits")
    leave_arp_entry_on(pair, "b")
    pair.cut_power("b")
    driver.wait_for("resetting 1 circuits", times=2)
    wait_until(lambda: arp_entry_names(pair, "a"))
    pair.network.iptables("near", "-F INPUT")
    assert client.is_closed_by_peer()
    assert not driver.lines_with("also held")


def test_a_rival_that_only_arp_shows_is_replaced_once_it_has_gone(pair):
    split(pair, ALL_UDP)
    driver = pair.processes["a", "rmt-driver"]
    driver.wait_for(f"{ADDRESS} is also held by the host with hardware address")
    leave_arp_entry_on(pair, "b")
    assert not pair.status("a").split_brain
    pair.cut_power("b")
    wait_until(lambda: arp_entry_names(pair, "a"))
    assert pair.connect("near").get("count") > 0


def test_a_drained_node_that_has_the_only_live_client_hands_it_over_when_the_split_heals(pair):
    """Node b has heard a client too, but that one has stopped answering."""
    pair.order("a", "drain")
    pair.await_places("b", a=["b"], b=["b"])
    lost = pair.connect("far", SERVICE["b"])
    lost.subscribe(lost.open("count"))
    entry = f"{SERVICE['b'][0]} lladdr {hardware(pair, 'b')} dev public nud permanent"
    pair.network.ip("router", f"neighbour replace {entry}")
    split(pair, HEARTBEATS)
    pair.await_status("b", lambda status: status.circuits.heard == 1)
    pair.network.unplug("far", "office")
    set_arp_entry(pair, "a", "permanent")
    live = pair.connect("near")
    watch = live.subscribe(live.open("count"))
    pair.await_status("a", lambda status: status.circuits.heard == 1)
    pair.await_status("b", lambda status: status.circuits.heard == 0)
    # Node a hears its partner first, and so must choose while b still claims the addresses.
    block(pair, "a", HEARTBEATS, "-D")
    pair.await_status("a", lambda status: status.partner.state == "MASTER")
    block(pair, "b", HEARTBEATS, "-D")
    pair.await_places("a", a=["b"], b=["b"])
    set_arp_entry(pair, "b", "permanent")
    later = pair.direct().get("count") + 2
    wait_until(lambda: live.answer(watch).number >= later)
