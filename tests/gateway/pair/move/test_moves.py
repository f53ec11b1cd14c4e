"""Drains, byte by byte. The lab's scenarios have them under load, and with nodes lost midway."""

import resource
import signal
import socket
import sys

import psutil
import pytest

from rig import client as ca
from rig.floating import SERVICE, FloatingPair
from rig.pair import DAEMONS, Pair
from rig.processes import command, wait_until
from rig.records import DATABASE
from rig.site import HERE
from rig.wording import can_say

DISCONN = 192
MOTOR = 'record(calcout, "move") { field(CALC, "A") field(ODLY, "6") }'
IMAGE = [float(number) for number in range(250_000)]


@pytest.fixture
def unstarted(site, network):
    return FloatingPair(site, network, DATABASE + MOTOR)


@pytest.fixture
def pair(unstarted):
    return unstarted.start().whole()


def circuits_on(pair, node):
    return pair.network.run(node, "ss -tnH state established src 198.51.100.21").count("\n")


def test_channels_subscriptions_and_half_a_request_move_and_come_back(pair):
    client, direct = pair.connect(), pair.direct()
    x, total = client.open("x"), client.open("sum:in")
    watch = client.subscribe(x)
    assert client.answer(watch).number == 0
    write = ca.pack(ca.WRITE, ca.DOUBLE, 1, total.sid, total.cid, ca.doubles(1))
    for count, (order, server) in enumerate([("drain", "b"), ("undrain", "a")], 1):
        client.sock.sendall(write + write[:20])
        said = pair.order("a", order)
        assert order == "undrain" or "1 of 1 circuits moved" in said
        client.sock.sendall(write[20:])
        assert client.read(client.open("sum")).number == 2 * count
        direct.put(direct.open("x"), count)
        assert client.numbers_until(watch, count) == [count - 1, count]
        wanted = [server == node for node in "ab"]
        wait_until(lambda wanted=wanted: [circuits_on(pair, node) for node in "ab"] == wanted)
    pair.await_state("a", "SLAVE", "MASTER")
    pair.await_status("a", lambda status: not status.alarms)


def test_arrays_that_are_half_sent_either_way_arrive_whole(pair):
    client = pair.connect(receive_buffer=8192)
    image = client.open("image")
    client.put(image, *IMAGE)
    reads = [client.request(ca.READ_NOTIFY, image, count=0) for _ in range(3)]
    put = ca.pack(ca.WRITE_NOTIFY, ca.DOUBLE, len(IMAGE), image.sid, 7, ca.doubles(*IMAGE[::-1]))
    client.sock.sendall(put[:1_000_001])
    client.sock.recv(1, socket.MSG_PEEK)
    pair.order("a", "drain")
    client.sock.sendall(put[1_000_001:])
    assert [client.answer(each).payload for each in reads] == [ca.doubles(*IMAGE)] * 3
    assert client.answer(7).p1 == ca.NORMAL
    assert client.read(image, count=0).payload == ca.doubles(*IMAGE[::-1])


def test_open_put_callbacks_complete_and_later_writes_wait_their_turn(pair):
    client, direct = pair.connect(), pair.direct()
    move, x = client.open("move.A"), client.open("x")
    puts = [client.start_put(move, value) for value in (1, 2)]
    client.write(x, 1)
    pair.order("a", "drain")
    client.write(x, 2)
    pair.order("a", "undrain")
    client.write(x, 3)
    watch = direct.subscribe(direct.open("x"))
    assert [client.answer(each).p1 for each in puts] == [ca.NORMAL] * 2
    seen = direct.numbers_until(watch, 3)
    assert (seen, direct.get("move"), direct.get("x")) == (sorted(seen), 2, 3)


def test_a_put_callback_that_was_left_on_a_node_that_is_lost_fails_aloud(pair):
    client = pair.connect()
    x, put = client.open("x"), client.start_put(client.open("endless.A"), 1)
    client.read(x)
    pair.order("a", "drain")
    pair.cut_power("a")
    client.sock.settimeout(60)  # the move's link times out after ten silences
    assert (client.answer(put).p1, client.put(x, 5)) == (DISCONN, ca.NORMAL)


def test_a_write_that_is_still_waiting_goes_with_its_circuit(pair):
    client, direct = pair.connect(), pair.direct()
    endless, total = client.open("endless.A"), client.open("sum:in")
    put, _ = client.start_put(endless, 1), client.start_put(endless, 2)
    client.write(total, 1)
    pair.order("a", "drain")
    pair.processes["a", "cagw"].kill()
    assert (client.answer(put).p1, client.put(total, 10)) == (DISCONN, ca.NORMAL)
    assert direct.get("sum") == 11


def test_a_write_that_had_to_wait_on_a_node_that_is_lost_resets_the_circuit(pair):
    client = pair.connect()
    endless, x, same = client.open("endless.A"), client.open("x"), client.open("x")
    client.start_put(endless, 1), client.start_put(endless, 2)
    client.write(x, 1)
    client.clear(x)  # so the partner cannot make it
    pair.order("a", "drain")
    client.write(same, 2)
    pair.processes["a", "cagw"].kill()
    assert client.is_closed_by_peer()
    assert pair.direct().get("x") == 0


def test_a_put_callback_that_its_client_gives_up_is_withdrawn_on_the_old_node(pair):
    client = pair.connect()
    endless = client.open("endless.A")
    client.start_put(endless, 1)
    pair.order("a", "drain")
    client.clear(endless)
    worker = pair.processes["a", "cagw"]
    worker.signal(signal.SIGTERM)
    assert worker.popen.wait(25) == 0
    assert can_say("put-callbacks open") not in worker.log


def test_rights_are_the_new_nodes(site, network):
    pair = FloatingPair(site, network, DATABASE, gateway='pvlist = "pvlist"\naccess = "access"')
    rules = "ASG(DEFAULT) {{ RULE(1, {}) }}"
    (site.folder / "pvlist").write_text(".* ALLOW\n")
    (site.folder / "access").write_text(rules.format("WRITE"))
    client = pair.start().whole().connect()
    x, y = client.open("x"), client.open("y")
    (site.folder / "pvlist").write_text(".* ALLOW\ny DENY\n")
    (site.folder / "access").write_text(rules.format("READ"))
    pair.order("b", "reload")
    pair.order("a", "drain")
    assert client.expect(ca.SERVER_DISCONN).p1 == y.cid
    assert client.expect(ca.ACCESS_RIGHTS)[3:5] == (x.cid, 1)
    assert client.put(x, 1) == 376


def test_a_drained_node_still_shows_its_status_and_stays_drained_over_a_restart(site, pair):
    client = pair.connect()
    own = client.open("a:rmt:drained")
    pair.order("a", "drain")
    assert client.expect(ca.SERVER_DISCONN).p1 == own.cid
    pair.await_state("b", "MASTER")
    assert "the partner is drained" in pair.rmtctl("b", "failover").stderr
    pair.kill("a")
    pair.start("a").settled("b", "a")
    with pair.network.inside("near"):
        searcher = site.searcher(pair.address["b"], source="198.51.100.50")
    assert searcher.find("a:rmt:drained").server == pair.address["a"]
    assert {searcher.find("x").server for _ in range(4)} == {SERVICE["b"]}
    pair.await_pv("a", "rmt:drained", 1)
    assert pair.order("a", "undrain") == "a is in service\n"
    assert pair.on_host("a") == "a"


def test_a_drained_node_serves_again_if_its_partner_is_lost(pair):
    pair.order("a", "drain")
    pair.cut_power("b")
    pair.await_places("a", a=["a"], b=["a"])
    assert pair.connect().get("ao") == 3.25


def test_without_a_fit_partner_a_drain_is_refused_unless_forced(pair):
    client = pair.connect()
    x = client.open("x")
    pair.cut_power("b")
    pair.await_places("a", a=["a"], b=["a"])
    pair.await_state("a", "MASTER", "UNKNOWN")
    refused = pair.rmtctl("a", "drain")
    assert (refused.returncode, client.read(x).number) == (1, 0)
    assert "drain refused: the partner is silent on both paths; --force" in refused.stderr
    pair.order("a", "drain", "--force")
    with pytest.raises(EOFError):
        client.expect(ca.ECHO)
    assert (pair.on_host("a"), pair.status("a").state) == ("", "SLAVE")
    pair.order("a", "undrain")
    assert pair.connect().get("ao") == 3.25


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ("-I OUTPUT -d 203.0.113.255 -j DROP", "the partner cannot reach 1 PVs, such as 'x'"),
        ("-I INPUT -p tcp --syn ! -i lo -j REJECT", "the link to the partner's worker failed"),
    ],
)
def test_a_drain_that_would_disconnect_a_client_is_called_off(pair, rule, reason):
    pair.network.iptables("b", rule)
    client = pair.connect()
    x = client.open("x")
    failed = pair.rmtctl("a", "drain")
    assert (failed.returncode, client.read(x).number, pair.on_host("a")) == (1, 0, "a")
    assert f"drain failed: {reason}" in failed.stderr
    pair.await_status("a", lambda status: not status.drained)


@pytest.mark.parametrize("lacking", "ab")
def test_without_repair_circuits_close_cleanly_and_the_status_says_so(site, unstarted, lacking):
    pair = unstarted.start("ab".replace(lacking, "")).start(lacking, DAEMONS[:2])
    driver = [command("rmt-driver"), "--config", pair.path, "--node", lacking]
    arguments = [sys.executable, "-P", HERE / "without_repair.py", *driver]
    site.start("driver", arguments, netns=pair.network.netns(lacking))
    client = pair.whole().connect()
    client.open("x")
    assert "no TCP repair (Protocol not available)" in pair.order(lacking, "status")
    assert "1 circuits were closed, because" in pair.order("a", "drain")
    with pytest.raises(EOFError):
        client.expect(ca.ECHO)
    assert pair.connect().get("ao") == 3.25


def test_a_worker_that_is_stopping_waits_for_its_put_callbacks(pair):
    client = pair.connect()
    put = client.start_put(client.open("move.A"), 1)
    worker = pair.processes["a", "cagw"]
    worker.signal(signal.SIGTERM)
    assert (client.answer(put).p1, worker.popen.wait(25)) == (ca.NORMAL, 0)
    assert client.get("move") == 1


def test_more_circuits_than_one_message_to_the_driver_holds_all_move(pair):
    clients = [pair.connect("near") for _ in range(300)]
    assert "300 of 300 circuits moved" in pair.order("a", "drain")
    assert {client.get("ao") for client in clients} == {3.25}
    wait_until(lambda: circuits_on(pair, "a") == 0)


def test_a_node_that_stops_hands_its_circuits_even_to_a_drained_partner(pair):
    client = pair.connect()
    ao = client.open("ao")
    pair.order("b", "drain")
    pair.processes["a", "cagw"].signal(signal.SIGTERM)
    pair.await_places("b", a=["b"], b=["b"])
    assert client.read(ao).number == 3.25


def test_a_partner_that_is_stopped_during_a_move_sends_the_circuits_back(site, pair):
    client = pair.connect()
    ao = client.open("ao")
    site.start("rmtctl", [command("rmtctl"), "--config", pair.path, "--node", "a", "drain"])
    pair.processes["a", "cagw"].wait_for("is going: offering")
    driver = pair.processes["b", "rmt-driver"]
    driver.signal(signal.SIGTERM)
    assert driver.popen.wait(30) == 0
    pair.await_places("a", a=["a"], b=["a"])
    assert client.read(ao).number == 3.25


def test_a_partner_that_is_short_of_descriptors_says_so_before_anything_moves(pair):
    clients, worker = [pair.connect() for _ in range(40)], pair.processes["b", "cagw"].popen.pid
    limit = psutil.Process(worker).num_fds() + 15
    resource.prlimit(worker, resource.RLIMIT_NOFILE, (limit, limit))
    assert "short of descriptors" in pair.rmtctl("a", "drain").stderr
    assert {client.get("ao") for client in clients} == {3.25}


def test_a_circuit_that_is_too_large_stops_a_drain_and_is_reset_by_force(site, network):
    pair = FloatingPair(site, network, DATABASE, gateway="max_moved_channels = 1").start().whole()
    small, large = pair.connect(), pair.connect()
    ao, _, _ = small.open("ao"), large.open("ao"), large.open("x")
    assert "-max_moved_channels" in pair.rmtctl("a", "drain").stderr
    assert large.get("ao") == 3.25
    pair.rmtctl("a", "drain", "--force")
    assert large.is_closed_by_peer()
    assert small.read(ao).number == 3.25


def test_a_cached_value_does_not_take_a_client_back_in_time(site, network):
    pair = FloatingPair(site, network, DATABASE, gateway="cache = true").start().whole()
    client, other = pair.connect(), pair.connect(server=SERVICE["b"])
    deadband, same = client.open("deadband"), other.open("deadband")
    assert (other.read(same).number, client.put(deadband, 5)) == (0, ca.NORMAL)
    pair.order("a", "drain")
    assert client.read(deadband).number == 5


def test_a_quiet_client_with_half_a_request_outlasts_a_loss_of_packets(pair):
    client = pair.connect()
    read = ca.pack(ca.READ_NOTIFY, ca.DOUBLE, 1, client.open("ao").sid, 7)
    client.sock.sendall(read[:8])
    wait_until(lambda: pair.network.run("far", "ss -tnH").split()[2] == "0")
    pair.network.iptables("far", "-I INPUT -p tcp -j DROP")
    pair.order("a", "drain")
    pair.processes["b", "cagw"].wait_for("has come")
    pair.network.iptables("far", "-D INPUT 1")
    wait_until(lambda: pair.status("b").circuits.protected == 1)
    client.sock.sendall(read[8:])
    assert client.answer(7).number == 3.25


def test_without_service_addresses_a_drain_only_turns_new_clients_away(site, ioc):
    pair = Pair(site, f"127.0.0.1:{ioc.port}").start().settled()
    client, searcher = site.connect(pair.address["a"]), site.searcher(*pair.address.values())
    assert "keeps its circuits" in pair.rmtctl("a", "drain").stdout
    pair.settled("b", "a")
    assert {searcher.find("x").server for _ in range(4)} == {pair.address["b"]}
    assert client.get("ao") == 3.25
    assert pair.rmtctl("a", "undrain").returncode == 0
    wait_until(lambda: searcher.find("x").server == pair.address["a"])
