"""Circuits that outlive their node, byte by byte. The lab's scenarios have them under load."""

import signal
import socket
import sys

import pytest

from rig import client as ca
from rig.floating import FloatingPair
from rig.pair import DAEMONS
from rig.processes import wait_until
from rig.records import DATABASE
from rig.site import HERE
from rig.wording import can_say

DISCONN, PUTFAIL = 192, 160


@pytest.fixture
def pair(site, network):
    return FloatingPair(site, network, DATABASE).start().whole()


def protected(pair, count=1, node="a"):
    pair.await_status(node, lambda it: it.circuits and it.circuits.protected == count)


def outcome(pair, node="b"):
    counts = pair.await_status(node, lambda it: it.circuits.resumed or it.circuits.reset).circuits
    return counts.resumed, counts.reset


def settle(client, channel):
    """After this the partner knows of all that the client has sent."""
    assert client.put(channel, 0) == ca.NORMAL


def freeze(pair, node, daemons=DAEMONS):
    for daemon in daemons:
        pair.processes[node, daemon].freeze()


def thaw(pair, node, daemons=DAEMONS):
    for daemon in daemons:
        pair.processes[node, daemon].thaw()


def sysctl(pair, host, name, value):
    with pair.network.inside(host), open(f"/proc/sys/net/ipv4/{name}", "w") as file:  # noqa: PTH123
        file.write(str(value))


FAULTS = {
    "power": lambda pair: pair.cut_power("a"),
    "cables": lambda pair: pair.network.unplug("a", "public", "plant"),
    "frozen": lambda pair: freeze(pair, "a"),
    **{each: lambda pair, each=each: pair.processes["a", each].kill() for each in DAEMONS},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_circuit_goes_on_with_its_subscriptions_and_its_open_put_callback_fails(pair, fault):
    client, direct = pair.connect(), pair.direct()
    x, y = client.open("x"), client.open("y")
    watch = client.subscribe(x)
    protected(pair)
    late = client.subscribe(client.open("ao"))
    put = client.start_put(client.open("endless.A"), 1)
    assert [client.answer(each).number for each in (watch, late)] == [0, 3.25]
    settle(client, y)
    FAULTS[fault](pair)
    assert outcome(pair) == (1, {})
    assert (client.answer(put).p1, client.answer(late).number) == (DISCONN, 3.25)
    direct.put(direct.open("x"), 1)
    assert client.numbers_until(watch, 1) == [0, 1]
    assert client.put(y, 5) == ca.NORMAL
    assert "taken over  1 resumed, 0 reset" in pair.order("b", "status")


def test_the_partner_waits_for_a_busy_worker_to_let_go_of_a_killed_drivers_address(pair):
    """Whatever that worker sent meanwhile would lie beyond the partner's copy of the journal."""
    client = pair.connect()
    x = client.open("x")
    protected(pair)
    freeze(pair, "a", ["cagw"])
    pair.processes["a", "rmt-driver"].kill()
    pair.await_state("b", "SLAVE", "SLAVE_IO_FAIL")
    assert pair.status("a").addresses["a"] == []
    thaw(pair, "a", ["cagw"])
    assert outcome(pair) == (1, {})
    assert client.put(x, 5) == ca.NORMAL


def test_a_circuit_is_protected_before_its_first_output(pair):
    pair.connect()
    protected(pair)
    pair.await_mirror()
    client = pair.connect()
    client.sock.recv(1, socket.MSG_PEEK)
    freeze(pair, "a")
    pair.cut_power("a")
    assert (client.get("ao"), outcome(pair)) == (3.25, (2, {}))


def test_what_the_client_sent_to_a_dead_node_is_executed_once(pair):
    client = pair.connect()
    total = client.open("sum:in")
    protected(pair)
    client.write(total, 1)
    settle(client, total), settle(client, total)
    pair.cut_power("a")
    client.write(total, 10)
    assert client.get("sum") == 11


def test_a_read_that_the_ioc_had_not_answered_is_answered(pair):
    client = pair.connect()
    ao = client.open("ao")
    protected(pair)
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    read = client.request(ca.READ_NOTIFY, ao)
    settle(client, client.open("a:commandFlag"))
    pair.cut_power("a")
    assert client.answer(read).number == 3.25


def test_a_write_that_the_ioc_had_not_confirmed_is_an_error_on_its_channel(pair):
    client = pair.connect()
    x, flag = client.open("x"), client.open("a:commandFlag")
    protected(pair)
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    client.write(x, 1)
    settle(client, flag)
    pair.cut_power("a")
    assert client.expect(ca.ERROR)[3:5] == (x.cid, PUTFAIL)
    assert (outcome(pair), client.read(x).number) == ((1, {}), 0)


def test_an_unconfirmed_write_to_a_channel_that_has_been_cleared_resets_the_circuit(pair):
    client = pair.connect()
    x, flag = client.open("x"), client.open("a:commandFlag")
    protected(pair)
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    client.write(x, 1)
    client.clear(x)
    settle(client, flag)
    pair.cut_power("a")
    assert client.is_closed_by_peer()
    assert outcome(pair) == (0, {"a write may not have reached its IOC": 1})
    pair.await_pv("b", "rmt:circuits:reset", 1)
    assert pair.text_of("b", "rmt:circuits:whyReset") == "1: a write may not have reached its IOC"


def write_to_frozen_worker(pair, timestamps):
    sysctl(pair, "far", "tcp_timestamps", timestamps)
    client = pair.connect()
    total = client.open("sum:in")
    protected(pair)
    freeze(pair, "a", ["cagw"])
    client.write(total, 1)
    wait_until(lambda: pair.network.run("far", "ss -tnH").split()[2] == "0")
    pair.cut_power("a")
    return client


@pytest.mark.parametrize("timestamps", [1, 0])
def test_a_write_that_only_the_dead_nodes_kernel_had_is_executed_once(pair, timestamps):
    pair.await_mirror()
    client = write_to_frozen_worker(pair, timestamps)
    assert (client.get("sum"), outcome(pair)) == (1, (1, {}))


@pytest.mark.parametrize("timestamps", [1, 0])
def test_such_a_write_resets_the_circuit_if_its_copies_were_lost(pair, timestamps):
    pair.network.iptables("a", "-I OUTPUT -m ttl --ttl-eq 1 -j DROP")
    client = write_to_frozen_worker(pair, timestamps)
    client.sock.settimeout(60)
    assert client.is_closed_by_peer()
    counts = pair.await_status("b", lambda status: status.circuits.reset).circuits
    assert (counts.resumed, counts.reset) == (0, {"requests were lost with the node": 1})
    assert pair.direct().get("sum") == 0
    # With timestamps a Linux client shows it at once. Otherwise the partner waits for the write.
    worker = pair.processes["b", "cagw"]
    worker.wait_for("resetting its circuit", 1 - timestamps)
    assert len(worker.lines_with("resetting its circuit")) == 1 - timestamps


def half_an_array(pair):
    direct, values = pair.direct(), [float(it) for it in range(250_000)]
    assert direct.put(direct.open("image"), *values) == ca.NORMAL
    client = pair.connect(receive_buffer=8192)
    image = client.open("image")
    protected(pair)
    read = client.request(ca.READ_NOTIFY, image, count=len(values))
    client.sock.recv(1, socket.MSG_PEEK)
    return client, read, ca.doubles(*values)


@pytest.mark.parametrize("has_options", [1, 0])
def test_a_client_that_has_half_an_array_gets_the_rest(pair, has_options):
    for name in ("tcp_timestamps", "tcp_sack"):
        sysctl(pair, "far", name, has_options)
    client, read, expected = half_an_array(pair)
    pair.cut_power("a")
    assert outcome(pair) == (1, {})
    assert (client.answer(read).payload == expected, client.get("ao")) == (True, 3.25)


def test_past_the_budget_status_says_so_and_half_an_array_resets_the_circuit(site, network):
    pair = FloatingPair(site, network, DATABASE, pair="journal_mbit = 1").start().whole()
    client, _, _ = half_an_array(pair)
    pair.await_status("a", lambda status: status.circuits.past_budget)
    assert "1 past the journal's budget" in pair.order("a", "status")
    pair.cut_power("a")
    assert outcome(pair) == (0, {"the client had part of a message, or more than the journal": 1})
    assert client.is_closed_by_peer()


@pytest.mark.parametrize(("fault", "resumed"), [("power", 1), ("frozen", 0)])
def test_a_client_without_timestamps_goes_on_only_if_the_old_node_has_gone(pair, fault, resumed):
    for name in ("tcp_timestamps", "tcp_window_scaling"):
        sysctl(pair, "near", name, 0)
    client = pair.connect("near")
    ao = client.open("ao")
    protected(pair)
    FAULTS[fault](pair)
    if fault == "frozen":  # its kernel would keep the address only a little longer than the silence
        pair.network.ip("a", "address replace 198.51.100.21/32 dev public")
    assert outcome(pair)[0] == resumed
    assert client.read(ao).number == 3.25 if resumed else client.is_closed_by_peer()


def test_a_circuit_goes_on_through_a_stateful_firewall_with_nat(pair):
    pair.network.iptables("router", "-A FORWARD -m conntrack --ctstate INVALID -j DROP")
    pair.network.iptables("router", "-t nat -A POSTROUTING -o public -j MASQUERADE")
    client = pair.connect()
    watch = client.subscribe(client.open("counter"))
    protected(pair)
    pair.cut_power("a")
    assert outcome(pair) == (1, {})
    now = pair.direct().get("counter")
    wait_until(lambda: client.answer(watch).number > now)


def test_a_slow_partner_holds_no_write_up_and_protection_returns_with_it(pair):
    client = pair.connect()
    total = client.open("sum:in")
    protected(pair)
    freeze(pair, "b", ["cagw"])
    assert client.put(total, 1) == ca.NORMAL
    counts = pair.await_status("a", lambda it: not it.circuits.protected).circuits
    assert (counts.open, "the partner" in counts.why_unprotected) == (1, True)
    thaw(pair, "b", ["cagw"])
    protected(pair)
    pair.cut_power("a")
    assert (client.put(total, 1), client.get("sum")) == (ca.NORMAL, 2)


@pytest.mark.parametrize("then", ["clears the channel", "closes"])
def test_a_slow_partner_costs_no_write_of_a_client_that_leaves(pair, then):
    client, direct = pair.connect(), pair.direct()
    x = client.open("x")
    protected(pair)
    freeze(pair, "b", ["cagw"])
    client.write(x, 1)
    client.clear(x) if then == "clears the channel" else client.close()
    wait_until(lambda: direct.get("x") == 1)


def test_a_client_that_has_left_is_closed_only_when_its_write_has_reached_the_ioc(pair):
    client, direct = pair.connect(), pair.direct()
    x, same = client.open("x"), direct.open("x")
    protected(pair)
    freeze(pair, "b", ["cagw"])
    client.write(x, 1)
    client.sock.shutdown(socket.SHUT_WR)
    with pytest.raises(EOFError):
        client.expect(ca.READ)
    assert direct.read(same).number == 1


def test_a_client_that_is_not_reading_can_write_when_the_partner_has_gone(pair):
    client, direct = pair.connect(receive_buffer=8192), pair.direct()
    image, x = client.open("image"), client.open("x")
    protected(pair)
    pair.cut_power("b")
    client.request(ca.READ_NOTIFY, image, count=250_000)
    client.sock.recv(1, socket.MSG_PEEK)
    client.write(x, 1)
    wait_until(lambda: direct.get("x") == 1)


def test_a_node_that_thaws_drops_the_writes_that_it_had_queued(pair):
    client, direct = pair.connect(), pair.direct()
    slow, x, flag = (client.open(name) for name in ("slow.A", "x", "a:commandFlag"))
    protected(pair)
    pair.ioc.process.freeze()
    client.start_put(slow, 1), client.start_put(slow, 2), client.start_put(x, 1)
    settle(client, flag)
    freeze(pair, "a")
    pair.ioc.process.thaw()
    assert (outcome(pair), client.put(x, 2)) == ((1, {}), ca.NORMAL)
    thaw(pair, "a")
    pair.await_places("b", a=["a"], b=["b"])
    assert (direct.get("x"), direct.get("slow.A") < 2) == (2, True)


def test_cables_that_are_mended_deliver_no_old_write(pair):
    client, direct = pair.connect(), pair.direct()
    x, flag = client.open("x"), client.open("a:commandFlag")
    settle(client, x)
    protected(pair)
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    put = client.start_put(x, 1)
    settle(client, flag)
    pair.network.unplug("a", "public", "plant")
    assert (client.answer(put).p1, client.put(x, 2)) == (DISCONN, ca.NORMAL)
    pair.processes["a", "cagw"].wait_for("has not acknowledged the writes")
    pair.network.iptables("ioc", "-D INPUT 1")
    pair.network.plug("a", "public", "plant")
    pair.await_places("b", a=["a"], b=["b"])
    assert direct.get("x") == 2


def test_a_journal_that_the_node_went_on_without_resumes_nothing(pair):
    client = pair.connect()
    total = client.open("sum:in")
    protected(pair)
    for host in ("203.0.113.11", "198.51.100.11"):
        pair.network.iptables("b", f"-I INPUT -p tcp -s {host} -j DROP")
    client.write(total, 1)
    direct = pair.direct()
    wait_until(lambda: direct.get("sum") == 1)
    pair.await_alarm("a", "its circuits are unprotected, because")
    pair.cut_power("a")
    assert (client.is_closed_by_peer(), outcome(pair)[0], direct.get("sum")) == (True, 0, 1)


def test_a_node_that_thaws_says_nothing_on_a_circuit_that_it_lost_and_gets_it_back(pair):
    client = pair.connect("near")
    watch = client.subscribe(client.open("counter"))
    protected(pair)
    freeze(pair, "a")
    assert outcome(pair) == (1, {})
    thaw(pair, "a")
    pair.await_places("b", a=["a"], b=["b"])
    protected(pair)
    pair.cut_power("a")
    pair.await_status("b", lambda status: status.circuits.resumed == 2)
    now = pair.direct().get("counter")
    seen = [client.answer(watch).number]
    while seen[-1] <= now:
        seen.append(client.answer(watch).number)
    assert seen == sorted(seen)


def test_when_both_workers_die_their_clients_are_reset_as_soon_as_one_is_back(pair):
    client = pair.connect()
    client.open("x")
    protected(pair)
    freeze(pair, "b", ["cagw"])
    for node in "ab":
        pair.processes[node, "cagw"].kill()
    pair.start("a", ["cagw"])
    assert client.is_closed_by_peer()


def test_while_paused_nothing_is_protected_so_a_dead_worker_closes_its_circuits(pair):
    client = pair.connect()
    client.open("x")
    protected(pair)
    pair.order("a", "pause")
    protected(pair, 0)
    assert "because the partner would not take over" in pair.order("a", "status")
    assert pair.text_of("a", "rmt:circuits:whyUnprotected") == "the partner would not take over"
    pair.processes["a", "cagw"].kill()
    assert client.is_closed_by_peer()


def test_a_protected_circuit_that_sends_a_bad_request_is_closed_and_costs_no_other(pair):
    client, other = pair.connect(), pair.connect()
    x, y = client.open("x"), other.open("y")
    protected(pair, 2)
    client.request(ca.EVENT_ADD, x)
    assert client.is_closed_by_peer()
    pair.await_pv("b", "rmt:partnerCircuits", 1)
    protected(pair)
    assert other.put(y, 1) == ca.NORMAL
    assert can_say("journal cannot be read") not in pair.processes["b", "cagw"].log


def test_rights_are_the_survivors(site, network):
    pair = FloatingPair(site, network, DATABASE, gateway='access = "access"')
    (site.folder / "access").write_text("ASG(DEFAULT) { RULE(1, WRITE) }")
    client = pair.start().whole().connect()
    x = client.open("x")
    (site.folder / "access").write_text("ASG(DEFAULT) { RULE(1, READ) }")
    pair.order("b", "reload")
    protected(pair)
    pair.cut_power("a")
    assert client.expect(ca.ACCESS_RIGHTS)[3:5] == (x.cid, 1)
    assert client.put(x, 1) == 376


def test_the_partner_stays_connected_to_the_pvs_that_it_may_need(site, network):
    pair = FloatingPair(site, network, DATABASE, gateway="inactive_timeout = 6").start().whole()
    pair.connect().open("x")

    def at_the_ioc():
        return [name for name, _ in pair.ioc.channels()]

    wait_until(lambda: at_the_ioc() == ["x", "x"])
    pair.connect(server=pair.address["b"]).get("y")
    wait_until(lambda: "y" not in (names := at_the_ioc()) or names[:2] != ["x", "x"])
    assert at_the_ioc() == ["x", "x"]


@pytest.mark.parametrize("ioc_service", [False, True])
def test_moves_a_takeover_and_a_reload_leave_no_cycle_for_the_collector(site, network, ioc_service):
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\n")
    (site.folder / "gateway.access").write_text("ASG(DEFAULT) { RULE(1, WRITE) }\n")
    pair = FloatingPair(site, network, DATABASE, ioc_service=ioc_service).start(daemons=DAEMONS[1:])
    for node in "ab":
        words = [
            sys.executable,
            "-P",
            HERE / "cycle_watch.py",
            "--config",
            pair.path,
            "--node",
            node,
        ]
        pair.processes[node, "cagw"] = site.start("cagw", words, netns=network.netns(node))
    client = pair.whole().connect()
    client.subscribe(x := client.open("x"))
    for rule in ("OUTPUT -d 203.0.113.255 -j DROP", "INPUT -p tcp --syn ! -i lo -j REJECT"):
        pair.network.iptables("b", f"-I {rule}")
        client.open("ao")  # which the partner has yet to find
        assert "drain failed" in pair.rmtctl("a", "drain").stderr
        pair.await_status("a", lambda status: not status.drained)
        pair.network.iptables("b", f"-D {rule}")
    for order in ("drain", "undrain"):  # these moves end, and the next ones last
        pair.order("a", order)
    client.start_put(client.open("endless.A"), 1)
    for order in ("drain", "undrain", "reload"):
        pair.order("a", order)
        settle(client, x)
    protected(pair)
    settle(client, x)
    pair.processes["a", "rmtd"].kill()
    assert outcome(pair) == (1, {})
    settle(client, x)
    client.close()
    pair.await_status("b", lambda status: not status.circuits.open)
    for node in "ab":
        pair.processes[node, "cagw"].signal(signal.SIGWINCH)
        assert pair.processes[node, "cagw"].only_line_with("cycles:") == "cycles: []"
