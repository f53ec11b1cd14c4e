"""The playbook and the units, on two hosts that boot systemd. `scripts/test-deployment` runs it.

The tests are one story, in which a libca client stays connected until the very last.
"""

import re

import pytest

from rig.deployment import ACCESS, TARGET, UNITS, bare_hosts
from rig.processes import wait_until

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    with bare_hosts(tmp_path_factory.mktemp("hosts")) as deployment:
        deployment.build("1.0")
        assert all(host.attempt("nft --version").returncode for host in deployment.hosts.values())
        deployment.apply()
        deployment.await_whole()
        deployment.start_client()
        yield deployment


@pytest.fixture
def pair(installed):
    yield installed
    installed.await_whole()
    installed.check_client()


def test_the_daemons_run_without_root_and_only_the_driver_has_capabilities(pair):
    for host in pair.hosts.values():
        found = {}
        for unit in UNITS:
            status = host.run(f"cat /proc/{host.show(unit, 'MainPID')}/status")
            assert re.search(r"^Uid:\t[1-9]", status, re.MULTILINE)
            found[unit] = int(re.search(r"CapPrm:\t(\w+)", status)[1], 16)
        assert found == {"cagw@pair": 0, "rmtd@pair": 0, "rmt-driver@pair": 0x3000}
        assert host.run(f"systemd-analyze verify {TARGET} 2>&1") == ""
        for unit in UNITS[:2]:
            host.run(f"systemd-analyze security --threshold=20 {unit}")
        assert {line.split()[0] for line in host.run("rmtctl doctor").splitlines()} == {"ok"}
        assert "MASTER" in host.show("rmtd@pair", "StatusText")
        assert "\npolicy files: " in host.run("journalctl -u cagw@pair -o cat -p 6..6")
        assert "count" in host.run("rmtctl top --seconds 0.5")
    assert (
        len({(host.root / "etc/cagw/pair.key").read_bytes() for host in pair.hosts.values()}) == 1
    )


def test_a_second_run_changes_nothing(pair):
    before = pair.pids()
    assert pair.apply() == []
    assert pair.pids() == before


def test_a_bad_file_is_refused_before_anything_is_replaced(pair):
    before, good = pair.pids(), pair.config.read_text()
    pair.edit(pair.config, "# balance =", "balanse =")
    status, changes, log = pair.play()
    pair.config.write_text(good)
    assert (status, "pair.balanse: no such key" in log) == (2, True)
    assert changes == []
    assert (pair.hosts["gw1"].root / "etc/cagw/pair.toml").read_text() == good
    assert pair.pids() == before


def test_a_new_policy_is_a_reload(pair):
    before = pair.pids()
    (pair.site.folder / "gateway.pvlist").write_text(".* ALLOW\nsecret DENY\n")
    assert ("gw2", "Reload them") in pair.apply()
    host = pair.hosts["gw1"]
    assert "gateway.pvlist" in host.run("journalctl -u cagw@pair")
    host.run(f"systemctl reload {TARGET} {' '.join(UNITS)}")
    host.run("echo 'ASG(' >> /etc/cagw/gateway.access")
    assert [host.attempt(f"systemctl reload {unit}").returncode for unit in UNITS[:2]] == [1, 1]
    (host.root / "etc/cagw/gateway.access").write_text(ACCESS)
    host.run("systemctl reload rmtd@pair")
    assert pair.pids() == before


def test_a_failover(pair):
    before = pair.status("gw1")["state"]
    pair.hosts["gw1"].run("rmtctl failover")
    assert {before, pair.status("gw1")["state"]} == {"MASTER", "SLAVE"}


@pytest.mark.parametrize("unit", UNITS)
def test_the_watchdog_restarts_a_daemon_that_hangs(pair, unit):
    host = pair.hosts["gw1"]
    hung = host.show(unit, "MainPID")
    host.run(f"kill -STOP {hung}")
    wait_until(lambda: host.show(unit, "MainPID") not in (hung, "0"), "a restart", 40)
    log = host.run(f"journalctl -u {unit}")
    assert ("Watchdog timeout" in log, "most recent call first" in log) == (True, True)


def test_stopping_the_target_drains_first(pair):
    host, circuits = pair.hosts["gw1"], "ss -tnH state established src 198.51.100.21:5064"
    assert host.run(circuits) != ""
    assert host.run(f"systemctl stop {TARGET} && {circuits}") == ""
    wait_until(lambda: {host.show(unit, "ActiveState") for unit in UNITS} == {"inactive"})
    assert "1 of 1 circuits moved" in host.run("journalctl -u rmtd@pair -n 30")
    assert host.run("nft list ruleset") == ""
    pair.check_client()
    host.run(f"systemctl start {TARGET}")


def test_restarting_the_target_returns_with_each_daemon_new_and_ready(pair):
    before = pair.pids()[:3]
    pair.hosts["gw1"].run(f"systemctl restart {TARGET} && rmtctl status")
    assert not {*before, "0"} & set(pair.pids()[:3])


def test_a_host_that_is_rebooted_rejoins(pair):
    pair.hosts["gw2"].shut_down()
    pair.check_client()
    pair.hosts["gw2"].boot()


def test_a_host_that_loses_power_rejoins(pair):
    pair.network.unplug("gw1", "public", "plant")
    pair.hosts["gw1"].cut_power()
    pair.check_client()
    assert pair.status("gw2")["circuits"]["resumed"] == 1
    pair.network.remove_host("gw1", "public", "plant")
    pair.network.add_host("gw1", public="198.51.100.11", plant="203.0.113.11")
    pair.hosts["gw1"].boot()


def test_an_upgrade_takes_one_node_at_a_time(pair):
    pair.build("1.1")
    steps = [each for each in pair.apply() if each[1] in ("Drain", "Restart", "Undrain")]
    assert steps == [(it, step) for it in pair.hosts for step in ("Drain", "Restart", "Undrain")]
    for host in pair.hosts.values():
        assert host.run("cagw --version") == "cagw 1.1\n"
        for unit in UNITS:
            assert "/releases/1.1-" in host.run(f"cat /proc/{host.show(unit, 'MainPID')}/cmdline")


def test_a_node_that_does_not_come_back_stops_the_run_and_is_mended_by_the_next(pair):
    good, partner = pair.config.read_text(), pair.pids()[3:]
    pair.edit(pair.config, "# metrics_port = 9164", "metrics_port = 22")
    status, _, log = pair.play()
    assert (status, "gw1 is not back in service" in log) == (2, True)
    pair.check_client()
    pair.config.write_text(good)
    assert ("gw1", "Undrain") in pair.apply()
    assert pair.pids()[3:] == partner


def test_a_second_gateway_shares_the_hosts(pair):
    before, path = pair.pids(), pair.init("beamline", 10)
    pair.edit(path, "# sport = 5064", "sport = 6064\nmetrics_port = 9164")
    pair.edit(path, "# heartbeat_port = 5164", "heartbeat_port = 6164")
    pair.edit(path, "# putlog", "putlog")
    pair.edit(path, '"203.0.113.255"', '"203.0.113.50"')
    pair.apply(path)
    assert pair.pids() == before
    host = pair.hosts["gw1"]
    wait_until(
        lambda: host.attempt("rmtctl --config /etc/cagw/beamline.toml check").returncode == 0
    )
    get = "import urllib.request as r; print(r.urlopen('http://127.0.0.1:9164/metrics').read())"
    assert "cagw_rmtd_up 1.0" in host.run(f'python3 -c "{get}"')
    host.run("systemctl stop cagw-node@beamline.target")
    host.run("rmtctl check")


def test_a_new_port_is_refused_unless_both_nodes_may_be_stopped(installed):
    """It comes last, because it disconnects the client."""
    before = installed.pids()
    installed.edit(installed.config, "# heartbeat_port = 5164", "heartbeat_port = 5165")
    status, changes, log = installed.play()
    assert (status, changes, "cagw_force=true" in log) == (2, [], True)
    assert installed.pids() == before
    installed.apply(cagw_force=True)
    installed.await_whole()
    assert all(old != new for old, new in zip(before, installed.pids(), strict=True))
