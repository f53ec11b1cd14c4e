"""The playbook and the units, on two hosts that boot systemd. `scripts/test-deployment` runs it.

The tests are one story, in which a libca client stays connected until the very last.
"""

import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from rig.booted import BootedHost, bare_system
from rig.network import Network
from rig.processes import command, wait_until
from rig.site import Site

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[2]
TARGET = "cagw-node@pair.target"
UNITS = ("cagw@pair", "rmtd@pair", "rmt-driver@pair")
NAMES = [f"count{number}" for number in range(6)]
COUNTER = 'record(calc, "{}") {{ field(SCAN, ".1 second") field(CALC, "VAL+1") }}\n'
ACCESS = "ASG(DEFAULT) { RULE(1, READ) }\n"


class Deployment:
    def __init__(self, site):
        self.site, self.network = site, site.keep(Network())
        self.hosts, self.client = {}, None
        self.config = site.folder / "pair.toml"
        self.init("pair", 0)
        (site.folder / "gateway.access").write_text(ACCESS)
        self.network.add_host("desk", public="198.51.100.50")
        self.network.add_host("ioc", plant="203.0.113.50")
        variables, netns = {"EPICS_CAS_INTF_ADDR_LIST": None}, self.network.netns("ioc")
        site.ioc("".join(map(COUNTER.format, NAMES)), port=5064, variables=variables, netns=netns)

    def init(self, name, offset):
        path, words = self.site.folder / f"{name}.toml", ["--iocs", "203.0.113.255"]
        for node, last in (("gw1", 11), ("gw2", 12)):
            service = f"198.51.100.{last + 10 + offset}"
            words += ["--node", node, f"198.51.100.{last}", f"203.0.113.{last}", service]
        assert self.site.run("cagw", "init", "--config", path, *words).returncode == 0
        # Ansible and both hosts share this machine's cores.
        self.edit(path, "# silence_ms = 300", "silence_ms = 1000\ndriver_timeout_ms = 2000")
        return path

    def edit(self, path, old, new):
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def boot(self, stack):
        key = self.site.folder / "id"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        system, public_key = bare_system(ROOT / ".hosts"), key.with_suffix(".pub").read_text()
        for name, last in (("gw1", 11), ("gw2", 12)):
            self.network.add_host(name, public=f"198.51.100.{last}", plant=f"203.0.113.{last}")
            host = BootedHost(self.site, self.network, name, system, public_key)
            self.hosts[name] = stack.enter_context(closing(host)).boot()

    def build(self, version):
        source, folder = self.site.folder / version, self.site.folder / "wheels"
        shutil.copytree(ROOT / "src", source / "src")
        for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE", ".gitignore"):
            shutil.copy(ROOT / name, source)
        text = (source / "pyproject.toml").read_text()
        text = re.sub(r'(?m)^version = ".*"', f'version = "{version}"', text)
        (source / "pyproject.toml").write_text(text)
        pip = [sys.executable, "-m", "pip", "--quiet"]
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, source], check=True)
        (self.wheel,) = folder.glob(f"cagw-{version}-*.whl")
        # For the hosts' Python, whichever runs this.
        theirs = ["--python-version", "3.11", "--only-binary", ":all:"]
        subprocess.run([*pip, "download", *theirs, "--dest", folder, self.wheel], check=True)

    def play(self, config=None, **variables):
        """The exit status, the tasks that changed something as (host, task), and the log."""
        inventory = (ROOT / "deploy/inventory.yml").read_text().replace("192.0.2.", "198.51.100.")
        given = {
            "cagw_wheel": str(self.wheel),
            "cagw_config": str(config or self.config),
            "cagw_wheelhouse": str(self.wheel.parent),
            "ansible_user": "root",
            "ansible_ssh_private_key_file": str(self.site.folder / "id"),
            "ansible_ssh_args": "-F none -oControlMaster=auto -oControlPersist=10s "
            "-oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null",
            "ansible_python_interpreter": "/usr/bin/python3",
            **variables,
        }
        arguments = ["-i", self.site.write("inventory.yml", inventory), "-e", json.dumps(given)]
        arguments = [command("ansible-playbook"), *arguments, ROOT / "deploy/playbook.yml"]
        variables = {"LC_ALL": "C.UTF-8", "ANSIBLE_HOME": self.site.folder / "a"}
        play = self.site.start("ansible", arguments, variables, self.network.netns("desk"))
        status = play.popen.wait(600)
        tasks = re.findall(r"TASK \[cagw : (.*?)\](.*?)(?=\nTASK|\Z)", play.log, re.DOTALL)
        changes = [
            (host, task)
            for task, outcome in tasks
            for host in dict.fromkeys(re.findall(r"^changed: \[(\w+)", outcome, re.MULTILINE))
        ]
        return status, changes, play.log

    def apply(self, config=None, **variables):
        status, changes, log = self.play(config, **variables)
        assert status == 0, log
        return changes

    def status(self, name):
        done = self.hosts[name].attempt("rmtctl status --json")
        return json.loads(done.stdout) if done.returncode == 0 else {}

    def await_whole(self):
        def is_whole(name):
            status = self.status(name)
            counts = status.get("circuits")
            return counts and not status["alarms"] and counts["open"] == counts["protected"]

        wait_until(lambda: all(map(is_whole, self.hosts)), "a whole pair", 90)

    def pids(self):
        return [host.show(unit, "MainPID") for host in self.hosts.values() for unit in UNITS]

    def check_client(self):
        """It still gets every PV, and has never lost one."""
        for name in NAMES:
            self.client.wait_for(
                f"value {name} ", len(self.client.lines_with(f"value {name} ")) + 2
            )
        assert self.client.lines_with("down ") == []


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    with ExitStack() as stack:
        site = stack.enter_context(closing(Site(tmp_path_factory.mktemp("hosts"))))
        deployment = Deployment(site)
        deployment.boot(stack)
        deployment.build("1.0")
        deployment.apply()
        yield deployment


@pytest.fixture
def pair(installed):
    installed.await_whole()
    if installed.client is None:
        variables = {"EPICS_CA_ADDR_LIST": "198.51.100.255", "EPICS_CA_SERVER_PORT": 5064}
        desk = installed.network.netns("desk")
        installed.client = installed.site.client_script(
            "libca_monitor.py", *NAMES, variables=variables, netns=desk
        )
        installed.check_client()
        servers = {line.split()[2] for line in installed.client.lines_with("up ")}
        assert servers == {"198.51.100.21:5064", "198.51.100.22:5064"}
        installed.await_whole()
    yield installed
    for host in installed.hosts.values():
        print(host.is_on and host.run("journalctl -n 60 --no-pager"))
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
    host = pair.hosts["gw1"]
    host.run(f"systemctl stop {TARGET}")
    wait_until(lambda: {host.show(unit, "ActiveState") for unit in UNITS} == {"inactive"})
    assert "1 of 1 circuits moved" in host.run("journalctl -u rmtd@pair -n 30")
    assert host.run("nft list ruleset") == ""
    pair.check_client()
    host.run(f"systemctl start {TARGET}")


def test_a_host_that_is_rebooted_rejoins(pair):
    pair.hosts["gw2"].shut_down()
    pair.check_client()
    pair.hosts["gw2"].boot()


def test_a_host_that_loses_power_rejoins(pair):
    pair.network.unplug("gw1", "public", "plant")
    pair.hosts["gw1"].cut_power()
    pair.check_client()
    assert pair.status("gw2")["circuits"]["resumed"] == 1
    pair.network.plug("gw1", "public", "plant")
    pair.hosts["gw1"].boot()


def test_an_upgrade_takes_one_node_at_a_time(pair):
    pair.build("1.1")
    steps = [each for each in pair.apply() if each[1] in ("Drain", "Restart", "Undrain")]
    assert steps == [(it, step) for it in pair.hosts for step in ("Drain", "Restart", "Undrain")]
    for host in pair.hosts.values():
        assert host.run("cagw --version") == "cagw 1.1\n"
        for unit in UNITS:
            assert "/releases/1.1-" in host.run(f"cat /proc/{host.show(unit, 'MainPID')}/cmdline")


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
    host.run("systemctl stop cagw-node@beamline.target '*@beamline.service'")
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
