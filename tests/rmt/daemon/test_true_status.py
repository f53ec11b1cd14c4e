"""The status, the alarms and the exit codes say what the manual says they do."""

import secrets
from types import SimpleNamespace

import pytest
import trio

from cagw import config
from cagw.ca.environment import Environment
from cagw.rmt.core.exchange import Checkup, Timing
from cagw.rmt.core.machine import Health, State
from cagw.rmt.core.node import Node
from cagw.rmt.core.partner_watch import PartnerWatch
from cagw.rmt.daemon import wiring
from cagw.rmt.daemon.overview import alarms_of
from cagw.system.interfaces import interfaces
from rig.floating import FloatingPair
from rig.pair import PATIENT, Pair
from rig.processes import wait_until
from rig.records import DATABASE

STS_STRING, INVALID = 7, 3
QUICK_START = PATIENT.replace("15000", "3000")


def check(pair, node):
    done = pair.rmtctl(node, "check")
    (line,) = done.stdout.splitlines()
    return done.returncode, line


def test_different_keys_are_a_split_brain_until_one_node_stops(site):
    pair = Pair(site, "127.0.0.1", timing=QUICK_START)
    (site.folder / "other.key").write_bytes(secrets.token_bytes(32))
    other = site.write("other.toml", pair.path.read_text().replace("pair.key", "other.key"))
    pair.start("a", ["cagw", "rmtd"]).start("b", ["cagw", "rmtd"], other)
    for node in "ab":
        status = pair.await_status(node, lambda it: it.state == "MASTER" and it.split_brain)
        assert status.alarms[0] == "split brain: the keys differ, so each node acts alone"
        code, line = check(pair, node)
        assert (code, line.startswith("CRITICAL: "), "split brain" in line) == (2, True, True)
    pair.processes["b", "rmtd"].kill()
    pair.await_status("a", lambda it: not it.split_brain)
    assert check(pair, "a")[0] == 1


def test_masters_whose_heartbeats_are_blocked_find_each_other_by_searching(site):
    pair = Pair(site, "127.0.0.1", timing=QUICK_START)
    lines = pair.path.read_text().splitlines()
    moved = [f"heartbeat_port = {site.port()}" if "heartbeat_port" in it else it for it in lines]
    pair.start("a", ["cagw", "rmtd"])
    pair.start("b", ["cagw", "rmtd"], site.write("other.toml", "\n".join(moved)))
    for node in "ab":
        pair.await_alarm(node, "split brain: the partner answers searches too")
        assert check(pair, node)[0] == 2


def test_a_master_that_cannot_verify_another_reports_it():
    """Its own heartbeats are lost, so the other never answers its challenge."""
    timing = Timing()
    a, b = (
        Node(PartnerWatch(*names, timing.silence, lambda: secrets.randbits(63)), first, timing, 0)
        for names, first in (("ab", True), ("ba", False))
    )
    for step in range(1000):
        now = step * timing.heartbeat
        for beat in b.step(Checkup(Health.FIT, running=True), now).heartbeats:
            a.receive(beat.path, beat, now)
        a.step(Checkup(Health.FIT, running=True), now)
    assert (a.state, b.state) == (State.MASTER, State.MASTER)
    assert alarms_of(a, {}, now)[0].startswith("split brain: the partner is master too")
    assert not any("split brain" in each for each in alarms_of(a, {}, now + 6))


def test_a_bad_command_line_of_check_is_unknown_and_not_critical(site):
    assert site.run("rmtctl", "check", "--nonsense").returncode == 3
    assert site.run("rmtctl", "status", "--nonsense").returncode == 2


@pytest.fixture
def pair(site):
    return Pair(site, "127.0.0.1").start().settled()


def test_undrain_names_a_partner_that_is_still_drained_even_while_it_is_down(pair):
    wanted = "a is in service, and was not drained; b is still drained: run rmtctl undrain on b\n"
    assert pair.rmtctl("b", "drain").returncode == 0
    pair.await_alarm("a", "the partner is drained")
    assert pair.rmtctl("a", "undrain").stdout == wanted
    pair.processes["b", "rmtd"].kill()
    assert pair.await_state("a", "MASTER", "UNKNOWN").partner.drained
    assert pair.rmtctl("a", "undrain").stdout == wanted
    pair.start("b", ["rmtd"]).await_alarm("b", "this node is drained")
    pair.rmtctl("b", "pause")
    assert pair.rmtctl("b", "undrain").stdout == (
        "b is in service; automatic failover is still paused: run rmtctl resume\n"
    )


def test_a_worker_that_starts_after_a_reload_does_not_repeat_it(pair):
    assert pair.rmtctl("b", "reload").returncode == 0
    pair.processes["b", "cagw"].kill()
    worker = pair.start("b", ["cagw"]).processes["b", "cagw"]
    pair.await_status("b", lambda it: it.health == "fit" and worker.lines_with("taking orders"))
    assert pair.rmtctl("b", "reload").returncode == 0
    worker.terminate()
    assert len(worker.lines_with("policy reloaded")) == 1


def test_status_pvs_go_invalid_and_stay_connected_when_rmtd_is_killed(site, network):
    pair = FloatingPair(site, network, DATABASE).start().whole()
    with network.inside("near"):
        searcher = site.searcher(*pair.address.values(), source="198.51.100.50")
    servers = {node: searcher.find(f"{node}:rmt:state").server for node in "ab"}
    assert servers == pair.address
    client = pair.connect("near", servers["a"])
    states = client.subscribe(channel := client.open("a:rmt:state"), STS_STRING)
    pair.processes["a", "rmtd"].kill()
    wait_until(lambda: client.answer(states).payload[3] == INVALID)
    pair.await_places("b", a=["b"], b=["b"])
    assert client.read(channel, STS_STRING).payload[3:11] == b"\3UNKNOWN"


async def test_interfaces_are_looked_at_only_when_an_address_changes(
    site, network, nursery, autojump_clock, monkeypatch
):
    network.add_host("a", public="198.51.100.11")
    host = config.load(Pair(site, "192.0.2.255", network).path, "a")
    looks = []
    monkeypatch.setattr(wiring, "interfaces", lambda: looks.append(1) or interfaces())
    with network.inside("a"):
        wired = wiring.Wiring(host, SimpleNamespace(), Environment({}))
        nursery.start_soon(wired._await_links)
        await trio.sleep(1)
        before = len(looks)
        await trio.sleep(3600)
        assert len(looks) == before
        network.ip("a", "address add 192.0.2.11/24 dev public")
        await trio.sleep(1)
        assert len(looks) > before
        assert not nursery.child_tasks
