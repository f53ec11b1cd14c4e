"""`cagw check` as a rehearsal of a start. test_commands.py has the errors that both find."""

import os
import tempfile
from pathlib import Path

import pytest

from rig.name_service import NameService
from rig.pair import Pair


def local(site):
    return ["-sip", "127.0.0.1", "-sport", site.port(), "-cip", "127.0.0.1", "-ro"]


def test_a_bad_value_is_the_same_warning_for_check_and_for_a_start_that_serves(site, ioc):
    port = site.port()
    variables = {
        "EPICS_CA_CONN_TMO": "soon",
        "EPICS_CA_ADDR_LIST": f"a,b 127.0.0.1:{ioc.port}",
        "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1 198.51.100.77",
        "EPICS_CAS_SERVER_PORT": f"{port};",
    }
    done = site.run("cagw", "check", "--strict", "-ro", variables=variables)
    warnings = [line.removeprefix("warning: ") for line in done.stdout.splitlines()[:-1]]
    assert done.returncode == 1
    assert sorted(each.partition(":")[0] for each in warnings) == sorted(variables)
    gateway = site.cagw("-ro", variables=variables)
    assert [line.partition("WARNING ")[2] for line in gateway.lines_with("WARNING")] == warnings
    assert site.connect(("127.0.0.1", port)).get("ao") == 3.25


def test_a_host_that_does_not_resolve_is_a_warning_that_names_its_list(site, network):
    dns = NameService(site, network)
    lists = ("CA_ADDR_LIST", "CA_NAME_SERVERS", "CAS_INTF_ADDR_LIST", "CAS_IGNORE_ADDR_LIST")
    variables = {f"EPICS_{each}": "127.0.0.5 retired" for each in (*lists, "CAS_BEACON_ADDR_LIST")}
    check, gateway = (dns.cagw(*it, "-ro", variables=variables) for it in (["check"], []))
    for name in variables:
        check.wait_for(f"warning: {name}: cannot resolve 'retired'")
        gateway.wait_for(f"WARNING {name}: cannot resolve 'retired'")
    gateway.wait_for("listening on 127.0.0.5:5064;")
    assert check.popen.wait(20) == 0
    alone = dns.cagw("check", "-sip", "retired", variables=variables)
    assert (alone.popen.wait(20), "-sip: cannot resolve 'retired'" in alone.log) == (1, True)


def test_it_leaves_the_folder_as_it_was(site):
    (site.folder / "gateway.log").write_text("an earlier run")
    done = site.run("cagw", "check", "--strict", "-server", "-putlog", "puts", *local(site))
    assert done.returncode == 0, done
    assert {it.name: it.read_text() for it in site.folder.iterdir()} == {
        "gateway.log": "an earlier run"
    }


def test_a_running_node_passes_with_notes_and_keeps_its_files(site):
    settings = f"ro = true\nmetrics_port = {site.port()}"
    pair = Pair(site, "127.0.0.1", gateway=settings, service=True).start("a", ["cagw"])
    pair.await_worker_socket("a")
    before = {it: it.stat().st_ino for it in (site.folder / "a").iterdir()}
    done = site.run("cagw", "check", "--strict", "--config", pair.path, "--node", "a")
    assert (done.returncode, done.stdout.count("note: a running gateway has TCP")) == (0, 6), done
    assert {it: it.stat().st_ino for it in before} == before


def test_on_a_host_that_is_no_node_it_says_how_much_it_checked(site):
    pair = Pair(site, "127.0.0.1", gateway="ro = true")
    done = site.run("cagw", "check", "--strict", "--config", pair.path)
    assert done.returncode == 0
    assert "no node is named after this host" in done.stdout
    assert "; give --node a or" in done.stdout
    assert site.run("cagw", "check", "--config", pair.path, "--node", "c").returncode == 1


def test_the_policy_is_checked_whatever_else_is_wrong(site):
    pair = Pair(site, "127.0.0.1", gateway='putlog = "no/x"')
    words = ["cagw", "check", "--config", pair.path, "--node", "a"]
    assert site.run(*words, "--policy").returncode == 0
    (site.folder / "gateway.pvlist").write_text("[ DENY")
    first, second = site.run(*words).stderr.splitlines()
    assert first.startswith("cagw: gateway.putlog: cannot write ")
    assert "gateway.pvlist:1: bad pattern" in second


@pytest.mark.skipif(os.geteuid() != 0, reason="changing user needs root")
def test_files_are_tried_as_the_gateways_user(site):
    with tempfile.TemporaryDirectory() as home:
        os.chown(home, 4201, 4202)
        Path(home, "old").write_text("only root may write this")
        words = ["cagw", "check", "-home", home, "-uid", 4201, "-gid", 4202, *local(site)]
        assert "-putlog: cannot write" in site.run(*words, "-putlog", "old").stderr
        # With a log, a start renames the old files first.
        assert site.run(*words, "-putlog", "old", "-log", "log").stderr == ""
        Path(home, "gateway.pvlist").touch(0o600)
        assert "cannot read it: Permission denied" in site.run(*words).stderr
