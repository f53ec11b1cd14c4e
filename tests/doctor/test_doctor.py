"""Each fault is brought on hosts in namespaces, and the doctor must name it and its remedy."""

import json
import secrets
import socket
from functools import partial

import pytest

from rig.floating import FloatingPair
from rig.processes import command, wait_until
from rig.records import DATABASE


@pytest.fixture
def pair(site, network):
    (site.folder / "gateway.access").write_text("ASG(DEFAULT) { RULE(1, READ) }")
    return FloatingPair(site, network, DATABASE)


def doctor(pair, *words, node="a", on="a", path=None, prefix=(), variables=None):
    """What is not well, by check."""
    arguments = "--config", path or pair.path, "--node", node, "doctor", "--json", *words
    variables = {"EPICS_CA_SERVER_PORT": None, **(variables or {})}
    done = pair.site.run(
        "rmtctl", *arguments, variables=variables, netns=pair.network.netns(on), prefix=prefix
    )
    assert not done.stderr, done.stderr
    report, found = json.loads(done.stdout), {}
    assert done.returncode == (not report["ok"])
    for each in report["findings"]:
        assert bool(each["remedy"]) == (each["outcome"] != "ok")
        if each["remedy"]:
            line = "{outcome}: {text} -> {remedy}\n".format(**each)
            found[each["check"]] = found.get(each["check"], "") + line
    return found


def changed(pair, old, new):
    assert old in pair.path.read_text()
    return pair.site.write("pair.toml", pair.path.read_text().replace(old, new))


def test_an_ioc_service_address_must_be_free_and_on_a_subnet_of_this_host(pair):
    for last in (21, 22):
        service = f'service = "198.51.100.{last}"'
        pair.path = changed(pair, service, f'{service}\nioc_service = "203.0.113.{last}"')
    assert doctor(pair, "--offline") == {}
    pair.network.ip("b", "address add 203.0.113.22/32 dev plant")
    assert "service addresses" not in doctor(pair)
    pair.network.ip("ioc", "address add 203.0.113.21/32 dev plant")
    assert "a.ioc_service: 203.0.113.21 is in use by" in doctor(pair)["service addresses"]
    found = doctor(pair, "--offline", path=changed(pair, "203.0.113.22", "198.18.9.22"))
    assert "b.ioc_service: 198.18.9.22 is not a host on any subnet" in found["addresses"]


def test_wrong_files_and_addresses_are_found_offline(pair):
    assert doctor(pair, "--offline") == {}
    assert "it is b, not a -> give --node b" in doctor(pair, "--offline", on="b")["addresses"]
    for old, new, check, words in [
        ("203.0.113.11", "203.0.113.77", "addresses", "203.0.113.11 on plant"),
        ("198.51.100.22", "198.18.7.22", "addresses", "is not a host on 198.51.100.0/24"),
        ("[pair]", '[fence]\ncommand = ["./no"]\n[pair]', "fence", "no program ./no"),
        ('"pair.key"', '"other.key"', "key", "-> make it with"),
        ("sport =", "spot =", "configuration", "did you mean sport"),
        ("sport =", 'putlog = "no/x"\nsport =', "files", "gateway.putlog: there is no folder"),
        ("[pair]", '[drivers.x]\nuse = "no"\n[pair]', "drivers", "no installed package offers"),
        ("[pair]", '[commands.x]\nstop = ["./no"]\n[pair]', "drivers", "no program ./no"),
        ("sport =", 'pvlist = "none"\nsport =', "policy", "none: cannot read it"),
        ("sport =", 'home = "no"\nsport =', "configuration", "no is not a folder"),
    ]:
        assert words in doctor(pair, "--offline", path=changed(pair, old, new))[check]
    found = doctor(pair, "--offline", variables={"EPICS_CA_MAX_ARRAY_BYTES": "10M"})
    assert "EPICS_CA_MAX_ARRAY_BYTES" in found["configuration"]


def test_a_taken_port_and_a_used_address_are_found_before_anything_runs(pair, site, network):
    with network.inside("a"):
        site.keep(socket.create_server(("0.0.0.0", 5064)))
    network.ip("near", "address add 198.51.100.21/24 dev public")
    network.ip("a", "address add 198.51.100.22/24 dev public")
    stranger = json.loads(network.ip("near", "-j link show public"))[0]["address"]

    def once_the_ioc_answers(prefix):
        found = partial(doctor, pair, "--pv", "ao", prefix=prefix)
        return wait_until(lambda: "IOCs" not in (findings := found()) and findings)

    for prefix in ([], ["setpriv", "--bounding-set=-net_raw"]):
        found = once_the_ioc_answers(prefix)
        assert set(found) == {"daemons", "ports", "service addresses"}
        assert f"198.51.100.21 is in use by {stranger}" in found["service addresses"]
    assert "198.51.100.22 is set on public" in found["service addresses"]
    assert "has TCP port 5064, which cagw needs" in found["ports"]
    assert found["daemons"].count("is not running") == 3


def test_iocs_that_cannot_be_reached_are_found(pair, network):
    assert "warning: none is connected yet" in doctor(pair)["IOCs"]
    assert "answers for typo" in doctor(pair, "--pv", "typo")["IOCs"]
    single = changed(pair, "203.0.113.255", "203.0.113.50")
    assert "IOCs" not in doctor(pair, path=single)
    network.iptables("ioc", "-A INPUT -p tcp -j REJECT")
    assert "failed: none answers at 203.0.113.50:5064" in doctor(pair, path=single)["IOCs"]
    remedy = "-> let TCP through to 203.0.113.50:5064"
    wait_until(lambda: remedy in doctor(pair, "--pv", "ao")["IOCs"])


def test_a_well_pair_passes_and_what_parts_the_nodes_is_found(pair, site, network):
    pair.start().whole().connect().get("ao")
    pair.await_worker_socket("a")
    assert doctor(pair) == {}

    network.iptables("b", "-I INPUT -i public -p tcp --dport 5064 -j REJECT")
    network.iptables("a", rule := "-I INPUT -i plant -p udp --dport 1024: -s 203.0.113.12 -j DROP")
    pair.await_alarm("a", "no heartbeat on the private path")
    (site.folder / "gateway.access").write_text("ASG(DEFAULT) { RULE(1, WRITE) }")
    found = doctor(pair)
    assert "though that host answers -> let UDP port" in found["heartbeats"]
    assert "-> on b, let TCP and UDP port 5064 in" in found["ports"]
    assert "the access file has changed on disk" in found["agreement"]
    network.iptables("a", rule.replace("-I", "-D"))

    pair.order("b", "reload")
    pair.await_alarm("a", "differ")
    assert "differ in the access file -> copy" in doctor(pair)["agreement"]

    pair.processes["b", "rmtd"].kill()
    (site.folder / "pair.key").write_bytes(secrets.token_bytes(32))
    pair.start("b", ["rmtd"]).await_alarm("a", "bad signature")
    assert "b signs its heartbeats with another key" in doctor(pair)["heartbeats"]


def test_a_driver_without_a_capability_or_legacy_iptables_is_found(pair, site, network):
    # The doctor waits until the node has stopped waiting for its partner, which never comes.
    text = pair.path.read_text().replace("startup_ms = 15000", "startup_ms = 0")
    pair.path.write_text(text + '[driver]\nfirewall = "iptables"\n')
    pair.start("a", ["rmtd"])
    driver, netns = (
        [command("rmt-driver"), "--config", pair.path, "--node", "a"],
        network.netns("a"),
    )
    weak = site.start("weak", ["setpriv", "--bounding-set=-net_raw", *driver], netns=netns)
    weak.wait_for("taking orders")
    assert "rmt-driver lacks CAP_NET_RAW -> start it" in doctor(pair)["capabilities"]
    weak.kill()

    no_library = {"XTABLES_LIBDIR": site.folder, "PYTHON_IPTABLES_XTABLES_VERSION": 999}
    assert "no legacy iptables" in doctor(pair, variables=no_library)["firewall"]
    site.start("driver", driver, no_library, netns)
    pair.await_alarm("a", "python-iptables cannot load")
    assert 'set driver.firewall = "nft"' in doctor(pair)["firewall"]


@pytest.mark.parametrize(
    ("spared", "check"),
    [("! --dport 5064 ! --sport 5064", "heartbeats"), ("", "service addresses")],
    ids=["by the alarm", "by ARP alone"],
)
def test_a_split_brain_is_called_by_its_name(pair, network, spared, check):
    pair.start().whole()
    for node in "ab":
        network.iptables(node, f"-I INPUT ! -i lo -p udp {spared} -j DROP")
    for node in "ab":
        pair.await_places(node, a=[node], b=[node])
    found = wait_until(lambda: "failed: split brain" in (it := doctor(pair)).get(check, "") and it)
    assert "-> stop one node now" in found[check]
    assert "-> let UDP port" in found["heartbeats"]
    assert "start rmtd" not in found["heartbeats"]
