"""The telling cases of one lost packet. `cagw lab losses` loses each in turn."""

import pytest

from rig import client as ca
from rig.floating import SERVICE, FloatingPair
from rig.records import DATABASE

ADDRESS = SERVICE["a"][0]


@pytest.fixture
def pair(site, network):
    return FloatingPair(site, network, DATABASE).start().whole()


def lose_first(pair, *matches):
    """The switch loses the first packet of each kind. Returns a way to count those lost."""
    rules = "".join(f"{match} numgen inc mod 1000000 == 0 counter drop; " for match in matches)
    chain = f"chain forward {{ type filter hook forward priority 0; {rules}}}"
    pair.network.run("switch", f"nft add table bridge loss {{ {chain}; }}")
    return lambda: pair.network.run("switch", "nft list ruleset").count("counter packets 1 ")


def from_b(port, match):
    return f'iifname "b-public" oifname "{port}-public" {match}'


def protected(pair, count):
    pair.await_status("a", lambda it: it.circuits and it.circuits.protected == count)


def outcome(pair, count):
    def is_known(status):
        return status.circuits.resumed + sum(status.circuits.reset.values()) == count

    counts = pair.await_status("b", is_known).circuits
    return counts.resumed, counts.reset


def test_a_takeover_outlasts_a_lost_announcement_and_a_lost_arp_request(pair):
    """Several rounds of probes wait for the router's address, and are answered all at once."""
    clients = [pair.connect(host) for host in ("near", "far")]
    channels = [client.open("x") for client in clients]
    protected(pair, 2)
    pair.network.ip("b", "neighbour flush dev public")
    announcement = f"arp saddr ip {ADDRESS} arp daddr ip {ADDRESS}"
    request = "arp daddr ip 198.51.100.1"
    lost = lose_first(pair, from_b("near", announcement), from_b("router", request))
    pair.cut_power("a")
    assert (outcome(pair, 2), lost()) == ((2, {}), 2)
    assert [it.put(x, 1) for it, x in zip(clients, channels, strict=True)] == [ca.NORMAL] * 2


def test_a_rival_is_found_though_a_question_about_it_is_lost(pair):
    with pair.network.inside("near"), open("/proc/sys/net/ipv4/tcp_timestamps", "w") as file:  # noqa: PTH123
        file.write("0")
    client = pair.connect("near")
    client.open("x")
    protected(pair, 1)
    lost = lose_first(pair, from_b("a", "arp saddr ip 0.0.0.0"))
    for daemon in ("cagw", "rmtd", "rmt-driver"):
        pair.processes["a", daemon].freeze()
    pair.network.ip("a", f"address replace {ADDRESS}/32 dev public")
    reason = "the old node may still send, and the client has no TCP timestamps"
    assert (outcome(pair, 1), lost()) == ((0, {reason: 1}), 1)


def test_a_move_over_the_only_path_that_is_left_outlasts_a_lost_syn(site, network):
    # The first call must end before Linux repeats its SYN, as it does at the default timing.
    timing = "heartbeat_ms = 100\nsilence_ms = 950\nstartup_ms = 15000\ndriver_timeout_ms = 3000"
    pair = FloatingPair(site, network, DATABASE, timing=timing).start().whole()
    client = pair.connect()
    ao = client.open("ao")
    pair.network.iptables("b", "-I INPUT -p tcp --syn -s 198.51.100.11 -j REJECT")
    lost = lose_first(pair, "ip saddr 203.0.113.11 ip daddr 203.0.113.12 tcp flags == syn")
    assert "1 of 1 circuits moved" in pair.order("a", "drain")
    assert (lost(), client.read(ao).number) == (1, 3.25)


def test_a_client_that_answers_late_goes_on_and_keeps_no_new_client_out(pair):
    client = pair.connect()
    ao = client.open("ao")
    protected(pair, 1)
    pair.network.iptables("far", "-I INPUT -p tcp -j DROP")
    pair.cut_power("a")
    # The takeover is held where it is, since the client's time to answer would run out.
    pair.processes["b", "cagw"].wait_for("1 clients have yet to answer")
    pair.processes["b", "cagw"].freeze()
    newcomer = pair.connect("near")
    pair.network.iptables("far", "-D INPUT 1")
    pair.processes["b", "cagw"].thaw()
    assert (newcomer.get("ao"), client.read(ao).number) == (3.25, 3.25)


def test_a_circuit_that_has_moved_and_carries_nothing_is_an_alarm_until_it_does(pair):
    client = pair.connect()
    ao = client.open("ao")
    pair.network.iptables("far", "-I INPUT -p tcp -j DROP")
    pair.order("a", "drain")
    pair.await_alarm("b", f"1 circuits that came with {ADDRESS} carry nothing")
    pair.network.iptables("far", "-D INPUT 1")
    assert client.read(ao).number == 3.25
    pair.await_status("b", lambda status: "carry nothing" not in str(status.alarms))
