"""The commands of docs/deployment.md, on two booted hosts. `scripts/test-deployment` runs it."""

import re
import shutil
import subprocess
import sys

import pytest

from rig.deployment import ACCESS, ROOT, bare_hosts

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(900)]

_, BY_HAND = (ROOT / "docs/deployment.md").read_text().split("## By hand")
INSTALL, CONFIGURE, START, UPGRADE = re.findall(r"```sh\n(.*?)```", BY_HAND, re.DOTALL)
# The test's networks, in place of the examples.
ADDRESSES = {
    "198.51.100.255": "203.0.113.255",
    "203.0.113.1 ": "203.0.113.11 ",
    "203.0.113.2 ": "203.0.113.12 ",
    "192.0.2.": "198.51.100.",
}


def in_clone(host, commands):
    return host.run(f"cd /srv/cagw; export PIP_NO_INDEX=1 PIP_FIND_LINKS=/srv/wheels\n{commands}")


def test_a_pair_is_installed_and_upgraded_by_hand_and_then_left_to_the_playbook(tmp_path):
    with bare_hosts(tmp_path) as pair:
        pair.build("1.0")
        pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", pair.wheel.parent]
        subprocess.run([*pip, "--use-pep517", "hatchling", "python-iptables"], check=True)
        first, second = pair.hosts.values()
        for host in (first, second):
            subprocess.run(["git", "clone", "--quiet", ROOT, host.root / "srv/cagw"], check=True)
            shutil.copytree(pair.wheel.parent, host.root / "srv/wheels")
            in_clone(host, INSTALL)

        commands = CONFIGURE.replace("$EDITOR", f"echo '{ACCESS}' >")
        for example, own in ADDRESSES.items():
            commands = commands.replace(example, own)
        commands, _, unpack = commands.partition("| ssh gw2")
        in_clone(first, f"{commands} > /srv/files.tar")
        shutil.copy(first.root / "srv/files.tar", second.root / "srv")
        in_clone(second, f"{unpack.strip()} < /srv/files.tar")
        enable, examine = START.splitlines()
        for command in (enable, examine):
            for host in (first, second):
                in_clone(host, command)
        pair.await_whole()
        pair.start_client()

        for host in (first, second):
            before = host.show("cagw@pair", "MainPID")
            in_clone(host, UPGRADE)
            assert host.show("cagw@pair", "MainPID") != before
        pair.check_client()

        pair.apply(cagw_requirements=["python-iptables"])
        pair.await_whole()
        pair.check_client()
        for host in (first, second):
            assert "(iptables)" in host.run("journalctl -u rmt-driver@pair -n 20")
