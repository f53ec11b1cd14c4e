"""What an operator sees of a pair, and can tell it."""

import json
import random
import signal
import socket
import tomllib

import pytest

from rig import client as ca
from rig.pair import PATIENT, Pair
from rig.processes import command, wait_until

STS_STRING = 7


@pytest.fixture
def pair(site, ioc):
    (site.folder / "gateway.pvlist").write_text(".* ALLOW")
    pair = Pair(site, f"127.0.0.1:{ioc.port}").start().settled()
    for node in "ab":
        pair.processes[node, "rmt-driver"].wait_for("taking orders")
    return pair


def shown(client, name):
    payload = client.read(client.open(name), STS_STRING).payload
    return payload[4:].partition(b"\0")[0].decode(), payload[3]


def await_shown(client, wanted):
    wait_until(lambda: {name: shown(client, f"a:rmt:{name}") for name in wanted} == wanted, wanted)


def test_status_pvs_show_the_pair_with_severities(site, pair):
    client = site.connect(pair.address["a"])
    well = {"state": ("MASTER", 0), "partnerState": ("SLAVE", 0), "path:private": ("up", 0)}
    await_shown(
        client, well | {"driver:worker": ("OK", 0), "failovers": ("0", 0), "alarms": ("0", 0)}
    )
    assert client.open("a:rmt:state").dtype == ca.ENUM
    assert site.searcher(pair.address["a"]).find("b:rmt:state").server == pair.address["b"]
    states = client.subscribe(client.open("a:rmt:state"), ca.STRING)
    pair.rmtctl("a", "failover")
    wait_until(lambda: client.answer(states).text == "SLAVE")
    pair.kill("b")
    await_shown(
        client,
        {
            "state": ("MASTER", 0),
            "partnerState": ("UNKNOWN", 2),
            "path:public": ("down", 2),
            "failovers": ("2", 0),
            "alarms": ("2", 1),
        },
    )
    reason = client.read(client.open("a:rmt:lastFailover.$"), ca.CHAR, 0)
    assert reason.text == pair.status("a").last_failover != ""
    pair.processes["a", "rmtd"].kill()
    await_shown(client, {"state": ("UNKNOWN", 3), "driver:link": ("UNKNOWN", 3)})


def test_events_list_each_transition_with_its_reason(pair):
    pair.rmtctl("b", "failover")
    events = [json.loads(line) for line in pair.rmtctl("a", "events", "--json").stdout.splitlines()]
    assert [event["text"] for event in events if event["kind"] == "state"][1:] == [
        "MASTER -> CMD_TO_FAIL: an operator asked for a failover",
        "CMD_TO_FAIL -> SLAVE: the partner took over on command",
    ]
    assert "  state     CMD_TO_FAIL -> SLAVE" in pair.rmtctl("a", "events").stdout


def test_watch_follows_the_node_through_a_restart(site, pair):
    watch = site.start("watch", [command("rmtctl"), "--config", pair.path, "--node", "a", "watch"])
    watch.wait_for("MASTER for")
    pair.processes["a", "rmtd"].kill()
    watch.wait_for("start rmtd")
    pair.start("a", ["rmtd"])
    watch.wait_for("SLAVE for")


def test_check_has_the_exit_codes_of_a_monitoring_plugin(pair):
    def check():
        done = pair.rmtctl("a", "check")
        return done.returncode, done.stdout.partition(":")[0]

    wait_until(lambda: check() == (0, "OK"))
    pair.processes["b", "cagw"].kill()
    wait_until(lambda: check() == (1, "WARNING"))
    pair.processes["a", "cagw"].kill()
    wait_until(lambda: check() == (2, "CRITICAL"))
    pair.processes["a", "rmtd"].kill()
    assert check() == (3, "UNKNOWN")


def test_a_pause_from_either_node_holds_the_role_until_it_is_resumed(pair):
    assert pair.rmtctl("b", "pause").stdout == "automatic failover is paused on both nodes\n"
    pair.processes["a", "cagw"].kill()
    assert "automatic failover is paused" in pair.await_state("b", "SLAVE", "MASTER_IO_FAIL").alarms
    pair.processes["a", "rmtd"].kill()
    assert pair.await_state("b", "SLAVE", "UNKNOWN").paused
    assert "once it is heard" in pair.rmtctl("b", "resume").stdout
    assert pair.status("b").state == "MASTER"


def test_differing_policy_is_an_alarm_until_both_have_reloaded(site, pair):
    (site.folder / "gateway.pvlist").write_text(".*   ALLOW # the same\n")
    assert pair.rmtctl("a", "reload").stdout == "reloaded\n"
    assert pair.status("a").alarms == []
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nx DENY")
    assert pair.rmtctl("a", "reload").returncode == 0
    searcher = site.searcher(pair.address["a"])
    assert searcher.is_unanswered("x", lambda: searcher.find("y"))
    pair.await_alarm("b", "the nodes differ in the pvlist")
    pair.processes["b", "rmtd"].signal(signal.SIGHUP)
    pair.await_status("a", lambda status: not status.alarms)


def test_a_reload_takes_in_new_drivers_without_a_failover_and_names_what_needs_a_restart(
    site, pair
):
    before, client = pair.path.read_text(), site.connect(pair.address["a"])
    searcher = site.searcher(pair.address["a"])
    assert searcher.is_unanswered("a:rmt:driver:commands:new", lambda: searcher.find("x"))
    added = (
        '[commands.new]\nstart = ["touch", "on"]\nstop = ["rm", "-f", "on"]\nstatus = ["true"]\n'
    )
    added += '[witnesses]\nclients = ["127.0.0.1"]\n'
    pair.path.write_text(before.replace("[pair]", '[pair]\nbalance = "pv"') + added)
    assert pair.rmtctl("a", "reload").stdout == "reloaded; the changes to [pair] need a restart\n"
    wait_until((site.folder / "on").exists)
    assert {"commands.new", "witnesses.clients"} <= set(pair.status("a").drivers)
    pair.await_alarm("b", "the nodes differ in [witnesses], [commands]")
    await_shown(client, {"driver:commands:new": ("OK", 0)})
    pair.path.write_text(before)
    assert pair.rmtctl("a", "reload").stdout == "reloaded\n"
    assert not (site.folder / "on").exists()
    assert pair.transitions("a") == ["MASTER"]


def test_a_driver_that_was_not_listening_for_a_reload_makes_up_for_it(site, ioc):
    pair = Pair(site, f"127.0.0.1:{ioc.port}").start("a", ["rmt-driver"])
    driver = pair.processes["a", "rmt-driver"]
    driver.wait_for("not acting as master until rmtd answers")
    driver.freeze()
    pair.start("a", ["rmtd"]).await_status("a", bool)
    pair.path.write_text(pair.path.read_text() + '[commands.new]\nstatus = ["true"]\n')
    assert pair.rmtctl("a", "reload").returncode == 0
    driver.thaw()
    pair.await_status("a", lambda status: "commands.new" in status.drivers)


def test_a_driver_that_starts_late_is_waited_for(site, network):
    network.add_host("a", public="198.51.100.11", plant="203.0.113.11")
    network.add_host("b", public="198.51.100.12", plant="203.0.113.12")
    pair = Pair(site, "203.0.113.255", network, timing=PATIENT.replace("15000", "60000"))
    pair.start("a", ["cagw", "rmtd"]).start("b")
    pair.await_status(
        "b", lambda status: status.health == "fit" and status.partner.state != "UNKNOWN"
    )
    assert pair.await_status("a", lambda status: status.health != "down").state == "INITIAL"
    assert pair.start("a", ["rmt-driver"]).settled().transitions("a") == ["MASTER"]


def test_a_reload_of_a_bad_file_says_so_and_changes_nothing(site, pair):
    (site.folder / "gateway.pvlist").write_text("[ DENY")
    done = pair.rmtctl("a", "reload")
    assert (done.returncode, "gateway.pvlist:1: bad pattern" in done.stderr) == (1, True)
    assert site.connect(pair.address["a"]).get("ao") == 3.25


def test_a_partner_on_another_port_is_an_alarm_and_is_not_named(site, ioc):
    pair = Pair(site, f"127.0.0.1:{ioc.port}")
    other = site.write("b.toml", pair.path.read_text().replace(f"{pair.port}", f"{site.port()}"))
    pair.start("a").start("b", path=other).settled().await_alarm("a", "the gateway's port")
    searcher = site.searcher(pair.address["a"])
    wait_until(lambda: {searcher.find("x").server for _ in range(4)} == {pair.address["a"]})


def test_a_worker_that_runs_but_answers_no_request_costs_the_role(site, network):
    network.add_host("a", public="198.51.100.11", plant="203.0.113.11")
    network.add_host("b", public="198.51.100.12", plant="203.0.113.12")
    pair = (
        Pair(site, "203.0.113.255", network, gateway='signore = ["198.51.100.11"]')
        .start()
        .settled()
    )
    network.iptables("a", "-I INPUT -p tcp --dport 5064 -j DROP")
    assert (
        "worker: it answers no Channel Access request"
        in pair.await_state("b", "MASTER").partner.fault
    )


def test_a_witness_that_both_nodes_lose_is_an_alarm_that_hides_no_other_fault(site, network):
    for host, number in (("a", 11), ("b", 12), ("witness", 50)):
        network.add_host(host, public=f"198.51.100.{number}", plant=f"203.0.113.{number}")
    tables = """
[witnesses]
clients = ["198.51.100.50"]
iocs = ["203.0.113.50:5064", "203.0.113.99"]
[commands.pump]
status = ["sh", "-c", "test ! -e $CAGW_NODE.trouble"]
"""
    pair = Pair(site, "203.0.113.255", network, tables=tables).start().settled()
    network.iptables("witness", "-I INPUT -i public -p tcp -j DROP")
    for node in "ab":
        pair.await_alarm(node, "no answer from 198.51.100.50 on either node")
    assert pair.await_state("a", "MASTER", "SLAVE").failovers == 0
    network.iptables("witness", "-I INPUT -s 203.0.113.11 -j DROP")
    assert pair.await_state("a", "SLAVE_IO_FAIL", "MASTER").health == "cut_off"
    network.iptables("witness", "-D INPUT -s 203.0.113.11 -j DROP")
    pair.await_state("a", "SLAVE", "MASTER")
    (site.folder / "b.trouble").touch()
    assert pair.await_state("a", "MASTER", "SLAVE_IO_FAIL").failovers == 2


def test_a_reload_applies_no_part_of_a_change_that_needs_a_restart(site, pair):
    text = pair.path.read_text().replace('"127.0.0.11"', '"203.0.113.77"')
    witness = site.keep(socket.create_server(("127.0.0.1", 0)))
    witness.settimeout(20)
    pair.path.write_text(f'{text}\n[witnesses]\nclients = ["127.0.0.1:{witness.getsockname()[1]}"]')
    assert "the changes to [nodes] need a restart" in pair.rmtctl("a", "reload").stdout
    probe, (source, _) = witness.accept()
    probe.close()
    assert source == "127.0.0.11"


def test_forged_replayed_and_garbled_heartbeats_change_nothing(site, ioc):
    pair = Pair(site, f"127.0.0.1:{ioc.port}")
    port = tomllib.loads(pair.path.read_text())["pair"]["heartbeat_port"]
    # What an earlier run of a said, as master, before b was there.
    with socket.socket(type=socket.SOCK_DGRAM) as tap:
        tap.bind(("127.0.0.12", port))
        tap.settimeout(20)
        eager = site.write("a.toml", pair.path.read_text().replace("15000", "0"))
        pair.start("a", path=eager).await_state("a", "MASTER")
        recording = [tap.recv(2000) for _ in range(40)]
        pair.kill("a")
    pair.start().settled().rmtctl("a", "failover")
    before = [pair.rmtctl(node, "events").stdout for node in "ab"]
    assert all("MASTER" in events for events in before)
    choices, sender = random.Random(1), site.keep(socket.socket(type=socket.SOCK_DGRAM))
    sender.bind(("127.0.0.11", 0))
    for datagram in recording * 10:
        forged = datagram.replace(b'"term":1', b'"term":9')[:-32] + choices.randbytes(32)
        for each in (datagram, forged, datagram[: choices.randrange(300)]):
            for host in ("127.0.0.11", "127.0.0.12", "127.0.1.12"):
                sender.sendto(each, (host, port))
        pair.status("b")
    assert [pair.rmtctl(node, "events").stdout for node in "ab"] == before
