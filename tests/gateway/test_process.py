"""-server, the scripts, the log files, -home and -uid."""

import contextlib
import dataclasses
import os
import re
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from cagw.cli.flags import make_parser
from cagw.config.schema import Gateway
from cagw.gateway.server_mode import RestartBudget
from cagw.gateway.setup.limits import Limits
from cagw.gateway.setup.options import Options
from rig.processes import has_ended, wait_until


def pid_in(path):
    return int(re.search(r"^kill (\d+)", path.read_text(), re.MULTILINE)[1])


class Server:
    def __init__(self, site, ioc):
        self.site, self.address = site, ("127.0.0.1", site.port())
        self.flags = ["-server", "-sip", "127.0.0.1", "-sport", self.address[1], "-prefix", "gw"]
        self.flags += ["-cip", f"127.0.0.1:{ioc.port}"]
        self.pid = None

    def start(self):
        done = self.site.run("cagw", *self.flags, cold=True)
        assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
        self.pid = pid_in(self.site.folder / "gateway.killer")
        return self

    @property
    def worker(self):
        return pid_in(self.site.folder / "gateway.restart")

    def restarted_by(self, end):
        before = self.worker
        end()
        wait_until(lambda: self.worker != before)

    def set_flag(self, name):
        client = self.site.connect(self.address)
        client.put(client.open(f"gw:{name}"), 1)

    def close(self):
        if self.pid and not has_ended(self.pid):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)


@pytest.fixture
def server(site, ioc):
    return site.keep(Server(site, ioc))


def test_the_server_restarts_the_gateway_and_renames_its_logs_until_it_is_killed(site, server):
    server.start()
    assert site.connect(server.address).get("ao") == 3.25
    server.restarted_by(lambda: os.kill(server.worker, signal.SIGKILL))
    server.restarted_by(lambda: subprocess.run(site.folder / "gateway.restart", check=True))
    server.restarted_by(lambda: server.set_flag("quitFlag"))
    assert site.connect(server.address).get("ao") == 3.25
    renamed = sorted(site.folder.glob("gateway.log.[0-9]*"))
    assert len(renamed) == 3
    assert "ended with status -9; restarting it" in renamed[0].read_text()
    subprocess.run(site.folder / "gateway.killer", check=True)
    wait_until(lambda: has_ended(server.pid))
    assert has_ended(server.worker)


def test_a_server_that_is_frozen_through_its_pause_still_restarts_the_gateway(server):
    def kill_then_freeze():
        os.kill(worker := server.worker, signal.SIGKILL)
        wait_until(lambda: not psutil.pid_exists(worker))
        os.kill(server.pid, signal.SIGSTOP)
        time.sleep(0.6)  # the length of the fault
        os.kill(server.pid, signal.SIGCONT)

    server.start().restarted_by(kill_then_freeze)
    assert not has_ended(server.worker)


def test_the_quit_server_flag_ends_both(server):
    server.start().set_flag("quitServerFlag")
    wait_until(lambda: has_ended(server.pid))
    assert has_ended(server.worker)


def test_the_server_gives_up_after_ten_restarts(site, server):
    server.start()
    for _ in range(10):
        server.restarted_by(lambda: os.kill(server.worker, signal.SIGKILL))
    os.kill(server.worker, signal.SIGKILL)
    wait_until(lambda: has_ended(server.pid))
    assert "giving up after 10 restarts in 600 s" in (site.folder / "gateway.log").read_text()


def test_restarts_that_are_spread_out_never_use_up_the_budget():
    budget = RestartBudget()
    assert all(budget.spend(61.0 * number) for number in range(100))


def test_a_server_whose_gateway_cannot_start_says_why_and_fails(site, server):
    (site.folder / "gateway.pvlist").write_text("[ DENY")
    done = site.run("cagw", *server.flags)
    assert done.returncode == 1
    assert done.stderr.startswith("cagw: gateway.pvlist:1: bad pattern")
    assert "gateway.pvlist:1: bad pattern" in (site.folder / "gateway.log").read_text()


@pytest.mark.parametrize("given", ["flag", "variable"])
def test_files_are_read_and_written_in_the_home_folder(site, ioc, given):
    home = site.folder / "home"
    home.mkdir()
    (home / "gateway.pvlist").write_text("x ALLOW")
    (home / "rules").write_text("ASG(DEFAULT) { RULE(1,READ) }")
    flags = ["-access", "rules", *(["-home", "home"] if given == "flag" else [])]
    variables = {"GATEWAY_HOME": "elsewhere" if given == "flag" else home}
    gateway = site.gateway(ioc, flags=flags, variables=variables)
    client = site.connect(gateway)
    assert (client.open("x").rights, client.try_open("y")) == (1, None)
    wait_until((home / "gateway.killer").exists)
    subprocess.run(home / "gateway.killer", check=True)
    assert gateway.process.popen.wait(20) == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="changing user needs root")
def test_uid_and_gid_give_up_root_for_good(site, ioc):
    with tempfile.TemporaryDirectory() as home:
        os.chown(home, 4201, 4202)
        Path(home, "gateway.pvlist").write_text(".* ALLOW\ny DENY FROM localhost", "utf-16")
        Path(home, "gateway.access").write_text("ASG(DEFAULT) { RULE(1,WRITE,TRAPWRITE) }")
        flags = ["-home", home, "-uid", 4201, "-gid", 4202, "-putlog", "puts"]
        gateway = site.gateway(ioc, flags=flags, cold=True)
        client = site.connect(gateway)
        client.put(client.open("gw:report3Flag"), 1)
        client.answer(client.request(19, client.open("string"), 0, 1, b"text\0"))
        wait_until(lambda: '"text"' in Path(home, "puts").read_text())
        process = psutil.Process(gateway.process.popen.pid)
        assert (set(process.uids()), set(process.gids())) == ({4201}, {4202})
        assert Path(home, "gateway.report").stat().st_uid == 4201
        assert "User '4201'" in ioc.shell("casr 1")
        gateway.process.kill()


def test_a_classic_command_line_is_taken_whole(site, ioc):
    flags = """-debug 50 -archive -no_cache -mask va -connect_timeout 1 -inactive_timeout 7200
        -dead_timeout 120 -disconnect_timeout 7200 -reconnect_inhibit 300 -ignore 127.0.0.9
        -command c -report r"""
    gateway = site.gateway(ioc, flags=flags.split())
    assert site.connect(gateway).get("ao") == 3.25
    gateway.process.wait_for("has connected")
    gateway.process.wait_for("PV 'ao' is active")
    assert "-caputlog HOST:PORT" in site.run("cagw", "-help").stdout


def test_every_flag_has_a_key_and_an_option():
    flags = {action.dest for action in make_parser("", "", "")._actions} - {
        "help",
        "config",
        "node",
    }
    assert flags - set(Gateway.model_fields) == {"cip"}
    options = {field.name for kind in (Options, Limits) for field in dataclasses.fields(kind)}
    assert flags - options == {"no_cache", "archive"}


def test_a_file_with_the_gateway_table_alone_runs_one_gateway(site, ioc):
    port, folder = site.port(), site.folder / "etc"
    folder.mkdir()
    (folder / "list").write_text("ao ALLOW")
    (folder / "one.toml").write_text(
        f"""[gateway]
        ioc_addresses = ["localhost"]
        cport = {ioc.port}
        sip = ["127.0.0.1"]
        sport = {port}
        pvlist = "list"
        """
    )
    site.cagw("--config", "etc/one.toml", "-ro")
    client = site.connect(("127.0.0.1", port))
    assert (client.open("ao").rights, client.try_open("x")) == (1, None)


def test_a_restart_without_the_policy_file_waits_for_it_and_opens_nothing(site, server):
    access, log = site.folder / "gateway.access", site.folder / "gateway.log"
    access.write_text("ASG(DEFAULT) { RULE(1,READ) }")
    server.start()
    access.rename(site.folder / "away")

    def has_complained():
        with contextlib.suppress(FileNotFoundError):  # each start renames it
            return "cannot read it" in log.read_text()

    def restart_then_mend():
        os.kill(server.worker, signal.SIGTERM)
        wait_until(has_complained)
        (site.folder / "away").rename(access)

    server.restarted_by(restart_then_mend)
    assert site.connect(server.address).open("x").rights == 1
    assert log.exists()


def test_a_second_start_by_mistake_leaves_the_logs_of_the_first_alone(site, server):
    server.start()
    wait_until(lambda: (site.folder / "gateway.log").stat().st_size)
    assert "Address already in use" in site.run("cagw", *server.flags).stderr
    assert list(site.folder.glob("gateway.log.*")) == []
