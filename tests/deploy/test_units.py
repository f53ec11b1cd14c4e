"""The units as files, and what the daemons tell systemd. `test_hosts.py` has the two together."""

import os
import socket
import subprocess
from pathlib import Path

import pytest

from rig.pair import DAEMONS, Pair
from rig.processes import PATIENCE, command

UNITS = Path(__file__).parents[2] / "systemd"


def analyze(*words):
    done = subprocess.run(["systemd-analyze", *words], capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def test_the_units_are_valid(needs):
    needs("systemd-analyze")
    assert analyze("verify", UNITS / "cagw-node@.target", *UNITS.glob("*.service")) == (0, "")


@pytest.mark.parametrize("daemon", ["cagw", "rmtd"])
def test_the_worker_and_the_supervisor_are_little_exposed(needs, daemon):
    needs("systemd-analyze")
    unit = UNITS / f"{daemon}@.service"
    status, report = analyze("security", "--offline=true", "--threshold=20", unit)
    assert status == 0, report


@pytest.mark.parametrize("daemon", DAEMONS)
def test_a_daemon_says_when_it_is_ready_alive_and_stopping(site, daemon):
    pair, name = Pair(site, "127.0.0.1"), f"cagw-test-{os.getpid()}-{daemon}"
    manager = site.keep(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(f"\0{name}")
    manager.settimeout(PATIENCE)
    pair.variables = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": 1_000_000}
    process, heard = pair.start("a", [daemon]).processes["a", daemon], []
    while b"READY=1" not in heard or heard[heard.index(b"READY=1") :].count(b"WATCHDOG=1") < 3:
        heard.append(manager.recv(4096))
    process.popen.terminate()
    while heard[-1] != b"STOPPING=1":
        heard.append(manager.recv(4096))
    assert process.popen.wait(PATIENCE) == 0
    assert (b"STATUS=a is INITIAL, b is UNKNOWN" in b"".join(heard)) == (daemon == "rmtd")


def test_lines_for_the_journal_have_a_priority_and_no_time(site):
    flags = ["-sip", "127.0.0.1", "-sport", site.port(), "-cip", "127.0.0.1"]
    as_journal = 'JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2) exec "$@"'
    arguments = ["sh", "-c", as_journal, "-", command("cagw"), *flags]
    gateway = site.start("cagw", arguments)
    assert gateway.only_line_with("listening on").startswith("<6>listening on")
    assert gateway.only_line_with("may write").startswith("<4>without an access file")
    refused = site.start("refused", [*arguments, "-sip", "198.51.100.77"])
    assert refused.only_line_with("no interface").startswith("<3>-sip: cannot")
