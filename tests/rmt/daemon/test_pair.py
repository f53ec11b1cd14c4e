"""The daemons of both nodes, on loopback and without a firewall."""

import json
import os
import socket
from collections import Counter

import pytest

from cagw.rmt.ipc import local
from rig import client as ca
from rig.pair import DAEMONS, Pair
from rig.processes import wait_until

NAMES = [f"x.{field}" for field in ("VAL", "DESC", "EGU", "PREC", "HOPR", "LOPR", "HIGH", "LOW")]


@pytest.fixture
def idle_pair(site, ioc):
    return Pair(site, f"127.0.0.1:{ioc.port}")


@pytest.fixture
def pair(idle_pair):
    return idle_pair.start().settled()


def ask_both(pair):
    return pair.site.searcher(*pair.address.values())


def servers(searcher, names):
    return [searcher.await_reply(search_id).server for search_id in searcher.send(*names)]


def await_master(searcher, pair, node):
    wait_until(lambda: searcher.find("x").sender == pair.address[node][0])


def test_status_shows_both_nodes_from_either(pair):
    status = json.loads(pair.rmtctl("b", "status", "--json").stdout)
    assert (status["state"], status["partner"]["state"]) == ("SLAVE", "MASTER")
    assert (status["paths"], status["alarms"]) == ({"public": "up", "private": "up"}, [])
    text = pair.rmtctl("a", "status").stdout
    assert "MASTER for 0:00:" in text
    assert "partner b   SLAVE" in text


def test_the_master_alone_answers_and_names_each_node_in_turn(pair):
    searcher = ask_both(pair)
    searcher.find("b:active")
    named = [searcher.await_reply(searcher.send("x")[0]).server for _ in range(6)]
    assert named == [pair.address["a"], pair.address["b"]] * 3
    assert {reply.sender for reply in searcher.found} == {pair.address["a"][0]}
    for _ in range(3):
        searcher.send("x", ids=[900])
    wait_until(lambda: searcher.collect(1) and len(searcher.replies(900)) == 3)
    assert len({reply.server for reply in searcher.replies(900)}) == 1


def test_the_slave_is_warm_and_the_master_answers_for_its_status_pvs(site, pair):
    searcher = ask_both(pair)
    servers(searcher, NAMES)
    for node in "abba":
        assert searcher.find(f"{node}:connected").server == pair.address[node]
    slave = site.connect(pair.address["b"])
    wait_until(lambda: slave.get("b:connected") == len(NAMES))


def test_a_caproto_client_reaches_the_status_pvs_of_both_nodes(site, pair):
    variables = {"EPICS_CA_ADDR_LIST": "{}:{}".format(*pair.address["a"])}
    monitor = site.client_script("caproto_monitor.py", "a:dead", "b:dead", variables=variables)
    monitor.wait_for("value a:dead")
    monitor.wait_for("value b:dead")


@pytest.mark.parametrize("balance", ["client", "pv", "off"])
def test_the_other_ways_to_balance(site, ioc, balance):
    pair = Pair(site, f"127.0.0.1:{ioc.port}", pair=f'balance = "{balance}"').start().settled()
    ask_both(pair).find("b:active")
    answers = [servers(ask_both(pair), NAMES) for _ in range(30)]
    assert all(len(set(each)) == 1 for each in answers) == (balance != "pv")
    assert all(each == answers[0] for each in answers) == (balance != "client")
    assert any(pair.address["b"] in each for each in answers) == (balance != "off")


def test_failover_works_from_either_node_and_disconnects_nobody(site, pair):
    clients = [site.connect(address) for address in pair.address.values()]
    numbers = [client.subscribe(client.open("counter")) for client in clients]
    searcher = ask_both(pair)
    for asked, master, slave in [("a", "b", "a"), ("a", "a", "b"), ("b", "b", "a")]:
        done = pair.rmtctl(asked, "failover")
        assert (done.returncode, done.stdout) == (0, f"{master} is now master\n")
        assert (pair.status(master).state, pair.status(slave).state) == ("MASTER", "SLAVE")
        await_master(searcher, pair, master)
    assert pair.transitions("a") == ["MASTER", "CMD_TO_FAIL", "SLAVE"] * 2
    for client, number in zip(clients, numbers, strict=True):
        counts = client.numbers_until(number, client.get("counter") + 1)
        assert counts == [counts[0] + step for step in range(len(counts))]


def test_an_unfit_partner_is_not_named_and_is_refused_the_role(pair):
    pair.processes["b", "cagw"].kill()
    pair.await_state("a", "MASTER", "SLAVE_IO_FAIL")
    for node, cause in [("a", "the partner is SLAVE_IO_FAIL"), ("b", "this node is SLAVE_IO_FAIL")]:
        done = pair.rmtctl(node, "failover")
        assert done.returncode == 1
        assert done.stderr == (
            f"rmtctl: failover refused: {cause} (worker: it is not running); repair it first\n"
        )
    lines = [" ".join(it.split()) for it in pair.rmtctl("b", "status").stdout.splitlines()]
    remedy = lines[lines.index("ALARM worker: it is not running") + 1]
    assert remedy.startswith(f"-> run `systemctl start cagw@{pair.path.stem}`")
    searcher = ask_both(pair)
    assert set(servers(searcher, NAMES)) == {pair.address["a"]}
    assert searcher.is_unanswered("b:active", lambda: searcher.find("a:active"))
    pair.kill("b")
    pair.await_state("a", "MASTER", "UNKNOWN")
    assert "silent on both paths" in pair.rmtctl("a", "failover").stderr


@pytest.mark.parametrize("daemon", ["cagw", "rmtd"])
def test_a_killed_daemon_costs_the_role_and_its_successor_rejoins(pair, daemon):
    pair.processes["a", daemon].kill()
    searcher = ask_both(pair)
    await_master(searcher, pair, "b")
    pair.start("a", [daemon]).settled("b", "a")
    wait_until(lambda: searcher.find("x").server == pair.address["a"])
    assert pair.transitions("b") == ["SLAVE", "MASTER"]


@pytest.mark.parametrize("daemon", ["cagw", "rmtd"])
def test_a_frozen_daemon_costs_the_role_and_answers_nothing_when_it_thaws(pair, daemon):
    only_a = pair.site.searcher(pair.address["a"])
    only_a.find("x")
    pair.processes["a", daemon].freeze()
    await_master(ask_both(pair), pair, "b")
    (search_id,) = only_a.send("x")
    pair.processes["a", daemon].thaw()
    pair.settled("b", "a")
    assert only_a.is_unanswered("x", lambda: pair.site.connect(pair.address["a"]).get("x"))
    assert only_a.replies(search_id) == []


def test_stopping_rmtd_hands_over_without_waiting_for_silence(pair):
    assert pair.processes["a", "rmtd"].terminate() == 0
    assert pair.await_state("b", "MASTER").reason == "the partner is less healthy"


@pytest.mark.parametrize("order", [DAEMONS, DAEMONS[::-1]])
def test_the_daemons_start_in_any_order(site, ioc, order):
    pair = Pair(site, f"127.0.0.1:{ioc.port}", timing="startup_ms = 0")
    for daemon in order:
        pair.start("b", [daemon]).processes["b", daemon].wait_for(daemon)
    pair.await_state("b", "MASTER", "UNKNOWN")
    assert ask_both(pair).find("x").server == pair.address["b"]


def test_a_worker_without_rmtd_serves_circuits_and_answers_no_search(site, idle_pair):
    idle_pair.start("a", ["cagw"]).processes["a", "cagw"].wait_for("until rmtd answers")
    client = site.connect(idle_pair.address["a"])
    assert client.get("ao") == 3.25
    assert ask_both(idle_pair).is_unanswered("ao", lambda: client.get("ao"))
    client.send(ca.SEARCH, 5, 13, 1, 1, b"ao\0")
    client.echo()
    assert [each for each in client.inbox if each.command == ca.SEARCH] == []


def test_the_nodes_do_not_take_each_other_for_an_ioc(site):
    pair = Pair(site, "127.255.255.255:1")
    pair.path.write_text(pair.path.read_text().replace(':1"', f':{pair.port}"'))
    pair.start().settled()
    clients = {node: site.connect(pair.address[node]) for node in "ab"}
    for node, name in (("a", b"from:a\0"), ("b", b"a:active\0")):
        clients[node].send(ca.CREATE_CHAN, 0, 0, 1, 13, name)
        wait_until(lambda node=node: clients[node].get(f"{node}:dead") == 1)
    assert Counter(client.get(f"{node}:pvtotal") for node, client in clients.items()) == {1: 2}


def test_differing_keys_raise_an_alarm(site, ioc):
    pair = Pair(site, f"127.0.0.1:{ioc.port}", timing="startup_ms = 0")
    other = site.write("pair.toml", pair.path.read_text().replace("pair.key", "other.key"))
    (site.folder / "other.key").write_bytes(os.urandom(32))
    pair.start("a", ["rmtd"]).start("b", ["rmtd"], other)
    assert pair.await_alarm("a", "compare the key files").partner.state == "UNKNOWN"


def test_a_second_rmtd_for_a_node_is_refused(site, idle_pair):
    idle_pair.start("a", ["rmtd"]).await_state("a", "INITIAL")
    done = site.run("rmtd", "--config", idle_pair.path, "--node", "a")
    assert done.returncode == 1
    assert f"as process {idle_pair.processes['a', 'rmtd'].popen.pid};" in done.stderr


@pytest.mark.parametrize(
    "message", [b"junk", b'{"kind":"query","version":2,"node":"a","command":"status"}']
)
def test_rmtd_refuses_a_message_that_it_does_not_know(site, idle_pair, message):
    idle_pair.start("a", ["rmtd"]).await_state("a", "INITIAL")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as sock:
        folder = os.open(site.folder / "a", os.O_PATH)
        sock.connect(f"/proc/self/fd/{folder}/{local.SOCKET_NAME}")
        os.close(folder)
        sock.send(message)
        assert b"does not know" in sock.recv(1000)
    assert idle_pair.status("a")


@pytest.mark.skipif(os.geteuid() != 0, reason="changing user needs root")
@pytest.mark.parametrize(("groups", "answer"), [([], "not in the group"), ([4242], "INITIAL")])
def test_rmtd_admits_the_group_of_its_folder_and_no_stranger(site, idle_pair, groups, answer):
    (site.folder / "a").mkdir()
    os.chown(site.folder / "a", 0, 4242)
    idle_pair.start("a", ["rmtd"]).await_state("a", "INITIAL")
    if not groups:  # so that only the check of credentials stands in the way
        (site.folder / "a" / local.SOCKET_NAME).chmod(0o777)
    script = f"""
import os, socket
os.chdir("a"); os.setgroups({groups}); os.setgid(65534); os.setuid(65534)
sock = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
sock.connect("{local.SOCKET_NAME}")
sock.send(b'{{"kind": "query", "node": "a", "command": "status"}}')
print(sock.recv(9999).decode())
"""
    assert answer in site.run("python", "-c", script).stdout
