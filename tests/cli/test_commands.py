import socket
import subprocess
import sys
import tomllib

import pytest

from rig.pair import Pair


def refusal(done):
    assert done.returncode != 0
    (line,) = [each for each in done.stderr.splitlines() if " cagw INFO " not in each]
    return line


def refusal_of_both(site, *words, variables=None):
    """`check` must say just what a start says."""
    commands = (["cagw", "check", *words], ["cagw", *words])
    checked, started = (refusal(site.run(*each, variables=variables)) for each in commands)
    assert checked.replace("cagw check", "cagw") == started
    return started


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-pvlist", "x", "-cip", "127.0.0.1"], "x: cannot read it: No such file"),
        (["-putlog", "no/x"], "-putlog: cannot write no/x"),
        (["-log", "no/x"], "-log: cannot write no/x"),
        (["-log", "."], "-log: cannot write .: Is a directory"),
        (["-home", "nowhere"], "-home: nowhere is not a folder"),
        (["-mask", "vx"], "-mask: 'vx' is not a mask"),
        (["-cache", "-no_cache"], "contradict each other"),
        (["-uid", "no-such-user"], "-uid: no such user or group"),
        (["-si", "127.0.0.1"], "-si: no such flag"),
        (["-sport", "0"], "-sport: '0' is not a port"),
        (["-sip", "a,b"], "-sip: 'a,b' holds no address or host name"),
        (["-cip", " "], "because -cip holds no address"),
        (["-dead_timeout", "-1"], "-dead_timeout: '-1' is not a time"),
        (["-prefix", "a b"], "-prefix: 'a b' cannot begin a PV name"),
        (["-sip", "198.51.100.77", "-cip", "127.0.0.1"], "give an address that this host has"),
        (["-sip", "0.0.0.0 127.0.0.1", "-cip", "127.0.0.1"], "give it alone"),
        (["-sip", "127.0.0.1"], "nowhere to search for PVs, because EPICS_CA_AUTO_ADDR_LIST is NO"),
        (["-metrics_address", "0.0.0.0"], "it needs -metrics_port"),
        (["-metrics_port", "9", "-metrics_address", "public"], "only a node of a pair"),
        (["--config", "missing.toml"], "missing.toml: cannot read it"),
    ],
)
def test_a_bad_command_line_is_refused_in_one_line_and_by_check_too(site, words, message):
    assert message in refusal_of_both(site, *words)


@pytest.mark.parametrize(
    ("name", "value"), [("EPICS_CAS_INTF_ADDR_LIST", "198.51.100.77"), ("GATEWAY_HOME", "nowhere")]
)
def test_a_variable_that_stops_a_start_is_named(site, name, value):
    line = refusal_of_both(site, "-cip", "127.0.0.1", variables={name: value})
    assert line.startswith(f"cagw: {name}: ")


def test_a_udp_port_that_is_not_shared_stops_a_start(site):
    site.keep(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", port := site.port()))
    variables = {"EPICS_CA_SERVER_PORT": port}
    line = refusal_of_both(site, "-sip", "127.0.0.1", "-cip", "127.0.0.1", variables=variables)
    assert line.startswith(f"cagw: EPICS_CA_SERVER_PORT: cannot listen on 127.0.0.1:{port}: ")


@pytest.mark.parametrize(
    ("key", "host"),
    [
        ("gateway.sport", "127.0.0.11"),
        ("gateway.sport", "127.0.0.21"),
        ("gateway.metrics_port", "127.0.0.1"),
        ("pair.heartbeat_port", "127.0.1.11"),
    ],
)
def test_a_node_that_cannot_have_a_port_does_not_start(site, key, host):
    pair = Pair(site, "127.0.0.1", gateway=f"ro = true\nmetrics_port = {site.port()}", service=True)
    table, name = key.split(".")
    port = tomllib.loads(pair.path.read_text())[table][name]
    site.keep(socket.create_server((host, port)))
    line = refusal_of_both(site, "--config", pair.path, "--node", "a")
    assert line.startswith(f"cagw: {key}: cannot listen on ")
    assert f"{host}:{port}: Address already in use; " in line


def test_the_worker_stops_cleanly_and_its_port_is_free_at_once(site, ioc, gateway, client):
    client.open("x")
    assert gateway.process.terminate() == 0
    assert client.is_closed_by_peer()
    site.cagw("-sip", "127.0.0.1", "-sport", gateway.port, "-cip", f"127.0.0.1:{ioc.port}")
    assert site.connect(gateway).get("ao") == 3.25


@pytest.mark.parametrize(
    ("modules", "libraries"),
    [
        ("cagw.cli.cagw", "pydantic psutil caproto numpy"),
        ("cagw.cli.rmtctl", "trio psutil"),
        ("cagw.cli.rmtd", "psutil re2"),
        ("cagw.cli.rmt_driver, cagw.driver.tcp.circuits", "psutil re2"),
    ],
)
def test_a_command_loads_no_library_that_it_can_do_without(modules, libraries):
    script = f"import sys, {modules}; print(sys.modules.keys() & {libraries.split()})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize("words", [["cagw"], ["rmtd"], ["rmt-driver"], ["rmtctl", "status"]])
def test_every_command_reports_a_mistake_in_the_configuration(site, words):
    pair = Pair(site, "127.0.0.1", pair='balanse = "pv"')
    line = refusal(site.run(*words, "--config", pair.path, "--node", "a"))
    assert line == f"{words[0]}: {pair.path}: pair.balanse: no such key; did you mean balance?"


@pytest.mark.parametrize("word", ["status", "drain"])
def test_rmtctl_says_when_there_is_no_rmtd(site, word):
    assert "start rmtd" in refusal(Pair(site, "127.0.0.1").rmtctl("a", word))
