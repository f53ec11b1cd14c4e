import socket
import subprocess
import sys

import pytest

from rig.pair import Pair


def refusal(done):
    assert done.returncode != 0
    (line,) = done.stderr.splitlines()
    return line


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-pvlist", "x", "-cip", "127.0.0.1"], "x: cannot read it: No such file"),
        (
            ["-putlog", "no/x", "-cip", "127.0.0.1", "-sip", "127.0.0.77"],
            "-putlog: cannot write no/x",
        ),
        (["-log", "no/x"], "-log: cannot write no/x"),
        (["-home", "nowhere"], "-home: nowhere is not a folder"),
        (["-mask", "vx"], "-mask: 'vx' is no mask"),
        (["-cache", "-no_cache"], "contradict each other"),
        (["-uid", "no-such-user"], "no such user or group"),
        (["-si", "127.0.0.1"], "-si: no such flag"),
        (["-sport", "0"], "-sport: '0' is not a port"),
        (["-cip", "1.2.3"], "-cip: '1.2.3' is not an IPv4 address or a host name"),
        (["-cip", " "], "-cip: it is empty"),
        (["-dead_timeout", "-1"], "-dead_timeout: '-1' is not a time"),
        (["-prefix", "a b"], "-prefix: 'a b' cannot begin a PV name"),
        (["-sip", "198.51.100.77", "-cip", "127.0.0.1"], "give an address that this host has"),
        (["-sip", "0.0.0.0 127.0.0.1", "-cip", "127.0.0.1"], "give it alone"),
        (["-sip", "127.0.0.1"], "there is nowhere to search"),
        (["-metrics_address", "0.0.0.0"], "it needs -metrics_port"),
        (["-metrics_port", "9", "-metrics_address", "public"], "only a node of a pair"),
        (["--config", "missing.toml"], "missing.toml: cannot read it"),
    ],
)
def test_a_bad_command_line_is_refused_in_one_line(site, words, message):
    assert message in refusal(site.run("cagw", *words))


def test_a_bad_variable_is_named(site):
    done = site.run("cagw", "-cip", "127.0.0.1", variables={"EPICS_CA_CONN_TMO": "soon"})
    assert refusal(done).startswith("cagw: EPICS_CA_CONN_TMO: 'soon' is not a time")


def test_a_port_that_was_asked_for_and_is_taken_is_an_error(site):
    port = site.port()
    site.keep(socket.create_server(("127.0.0.1", port)))
    for words in (["127.0.0.1", "-sport", port], [f"127.0.0.1:{port}"]):
        done = site.run("cagw", "-sip", *words, "-cip", "127.0.0.1")
        assert f"cannot listen on 127.0.0.1:{port}: Address already in use; stop" in refusal(done)


def test_the_worker_stops_cleanly_and_its_port_is_free_at_once(site, ioc, gateway, client):
    client.open("x")
    assert gateway.process.terminate() == 0
    assert client.is_closed_by_peer()
    site.cagw("-sip", "127.0.0.1", "-sport", gateway.port, "-cip", f"127.0.0.1:{ioc.port}")
    assert site.connect(gateway).get("ao") == 3.25


def test_a_worker_on_its_own_loads_no_heavy_library():
    script = "import sys, cagw.cli.cagw; print({'pydantic', 'caproto', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize("words", [["cagw"], ["rmtd"], ["rmt-driver"], ["rmtctl", "status"]])
def test_every_command_reports_a_mistake_in_the_configuration(site, words):
    pair = Pair(site, "127.0.0.1", pair='balanse = "pv"')
    line = refusal(site.run(*words, "--config", pair.path, "--node", "a"))
    assert line == f"{words[0]}: {pair.path}: pair.balanse: no such key; did you mean balance?"


@pytest.mark.parametrize("word", ["status", "drain"])
def test_rmtctl_says_when_there_is_no_rmtd(site, word):
    assert "start rmtd" in refusal(Pair(site, "127.0.0.1").rmtctl("a", word))
