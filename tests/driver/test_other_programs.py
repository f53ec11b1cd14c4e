"""`rmtd` with programs that know nothing of it."""

import shutil
import sys
from pathlib import Path

from rig.pair import PATIENT, Pair
from rig.processes import command, wait_until

EXAMPLE = Path(__file__).parents[2] / "examples/pvagw"
SERVER = """
from p4p.nt import NTScalar
from p4p.server import Server
from p4p.server.thread import SharedPV
with Server(providers=[{"pv": SharedPV(nt=NTScalar("d"), initial=7)}]):
    print("serving", flush=True)
    input()
"""
CLIENT = """
from p4p.client.thread import Context
context = Context("pva")
print("value", float(context.get("pv", timeout=20)), flush=True)
input()
"""


def test_a_worker_on_its_own_shares_searches_while_signals_say_that_its_partner_is_healthy(
    site, ioc
):
    tables = '[signals.gw]\npid_file = "gateway.restart"\nhealthy = "RTMIN+1"\nunhealthy = 36'
    pair = Pair(site, "unused", tables=tables)
    pair.path.write_text("[pair]" + pair.path.read_text().partition("[pair]")[2])
    # On one host the nodes would share the pid file, so only a's has the driver.
    alone = site.write("b.toml", pair.path.read_text().replace("gateway.restart", "nobody"))
    pair.start("a", ["rmtd", "rmt-driver"]).start("b", ["rmtd", "rmt-driver"], alone).settled()
    flags = [
        "-partner_ip",
        "127.0.0.12",
        "-partner_alive_sig",
        35,
        "-partner_dead_sig",
        "SIGRTMIN+2",
    ]

    def await_named(gateway, *hosts):
        searcher = site.searcher(gateway)
        wait_until(lambda: {searcher.find("x").server[0] for _ in range(4)} == set(hosts))

    for _ in ("at first", "after a restart"):
        gateway = site.gateway(ioc, flags=flags)
        await_named(gateway, "127.0.0.1", "127.0.0.12")
    pair.processes["b", "rmtd"].kill()
    await_named(gateway, "127.0.0.1")


def test_two_pvaccess_gateways_become_a_redundant_pair(site, network):
    network.add_host("client", public="198.51.100.50")
    network.add_host("a", public="198.51.100.11", plant="203.0.113.11")
    network.add_host("b", public="198.51.100.12", plant="203.0.113.12")
    network.add_host("ioc", plant="203.0.113.50")
    site.start("ioc", [sys.executable, "-c", SERVER], netns=network.netns("ioc")).wait_for(
        "serving"
    )
    pair = Pair(site, "unused", network)
    shutil.copytree(EXAMPLE, site.folder, dirs_exist_ok=True)
    text = pair.path.read_text().replace("[pair]", f"[pair]\n{PATIENT}")
    for node in "ab":
        text = text.replace(f"[nodes.{node}]", f'[nodes.{node}]\nrun_dir = "{node}"')
    pair.path.write_text(text)
    gateways = {
        node: site.start("pvagw", [command("pvagw"), f"{node}.conf"], netns=network.netns(node))
        for node in "ab"
    }
    pair.start(daemons=["rmtd", "rmt-driver"]).settled()

    def gateway_of_a_new_client():
        client = site.start("client", [sys.executable, "-c", CLIENT], netns=network.netns("client"))
        client.wait_for("value 7.0")
        (circuit,) = network.run("client", "ss -Htn state established").splitlines()
        assert client.lines_with("Duplicate") == []
        client.kill()
        return circuit.split()[-1]

    assert [gateway_of_a_new_client() for _ in range(3)] == ["198.51.100.11:5075"] * 3
    assert pair.rmtctl("a", "failover").returncode == 0
    assert [gateway_of_a_new_client() for _ in range(3)] == ["198.51.100.12:5075"] * 3
    gateways["b"].freeze()
    pair.await_state("a", "MASTER", "SLAVE_IO_FAIL")
    assert gateway_of_a_new_client() == "198.51.100.11:5075"
