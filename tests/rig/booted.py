"""Debian hosts that boot a real systemd, each in a container in one of a `Network`'s namespaces."""

import os
import secrets
import shutil
import signal
import subprocess
from pathlib import Path

import psutil

from rig.processes import wait_until

PACKAGES = "systemd,systemd-sysv,dbus,openssh-server,procps,sudo,iproute2,iptables,python3"
# The hosts have no way out, so they find these in a repository on their own disks.
AVAILABLE = ["python3-apt", "python3-venv", "nftables"]
_MAKE_REPOSITORY = f"""
mkdir /srv/debian && cd /srv/debian && mv /var/cache/apt/archives/*.deb .
for file in *.deb; do
    dpkg-deb --field $file
    printf 'Filename: ./%s\\nSize: %s\\nSHA256: %.64s\\n\\n' \\
        $file $(stat -c %s $file) "$(sha256sum $file)"
done > Packages
echo 'deb [trusted=yes] file:/srv/debian ./' > /etc/apt/sources.list
echo 'APT::Get::Assume-Yes "true";' > /etc/apt/apt.conf.d/yes
apt-get purge {" ".join(AVAILABLE)} 'python3.*-venv'
rm -r /var/lib/apt/lists/*
"""
_GROUPS = Path("/sys/fs/cgroup")


def bare_system(cache):
    """It is made once, in about two minutes."""
    root = cache / "bare-bookworm"
    if not root.exists():
        shutil.rmtree(draft := cache / "draft", ignore_errors=True)
        draft.mkdir(parents=True)
        included = ",".join([PACKAGES, *AVAILABLE])
        for arguments in (
            ["debootstrap", "--variant=minbase", f"--include={included}", "bookworm", draft],
            ["chroot", draft, "sh", "-ec", _MAKE_REPOSITORY],
        ):
            subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)
        draft.rename(root)
    return root


class BootedHost:
    def __init__(self, site, network, name, system, public_key):
        self.name, self.root = name, site.folder / name
        self._site, self._netns = site, network.netns(name)
        self._groups = _own_groups()
        self._container = None
        subprocess.run(["cp", "-a", system, self.root], check=True)
        (self.root / "etc/hostname").write_text(f"{name}\n")
        (self.root / "etc/hosts").write_text(f"127.0.0.1 localhost {name}\n")
        (self.root / "etc/resolv.conf").write_text("")
        (self.root / "etc/machine-id").write_text(secrets.token_hex(16) + "\n")
        subprocess.run(
            ["chroot", self.root, "useradd", "--create-home", "-p", "*", "ops"], check=True
        )
        (self.root / "etc/sudoers.d/ops").write_text("ops ALL = (ALL) NOPASSWD: ALL\n")
        (self.root / "home/ops/.ssh").mkdir()
        (self.root / "home/ops/.ssh/authorized_keys").write_text(public_key)

    def boot(self):
        join = "".join(f"echo $$ > {group}/cgroup.procs; " for group in self._groups)
        for group in self._groups:
            group.mkdir(exist_ok=True)
        nspawn = [
            *("systemd-nspawn", "--boot", "--directory", self.root, "--console=passive"),
            *(
                "--register=no",
                "--resolv-conf=off",
                "--link-journal=no",
                "--capability=CAP_NET_ADMIN",
            ),
            *("--machine", self._netns, f"--network-namespace-path=/run/netns/{self._netns}"),
            *(["--keep-unit"] if self._groups else []),
        ]
        self._container = self._site.start(
            self.name, ["sh", "-ec", f'{join}exec "$@"', "-", *nspawn]
        )
        family = psutil.Process(self._container.popen.pid)
        (self._init,) = wait_until(
            lambda: [it for it in family.children() if it.name() == "systemd"]
        )
        wait_until(
            lambda: self.attempt("systemctl is-system-running").stdout == "running\n", None, 60
        )
        return self

    def attempt(self, line):
        arguments = [
            "nsenter",
            f"--target={self._init.pid}",
            "--all",
            "--root",
            "--wd",
            "bash",
            "-ec",
            line,
        ]
        env = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"}
        return subprocess.run(
            arguments, env=env, capture_output=True, text=True, timeout=150, check=False
        )

    def run(self, line):
        done = self.attempt(line)
        assert done.returncode == 0, f"{self.name}: {line}: {done.stdout}{done.stderr}"
        return done.stdout

    def show(self, unit, name):
        return self.run(f"systemctl show --value --property {name} {unit}").strip()

    @property
    def is_on(self):
        return self._container is not None and self._container.popen.poll() is None

    def shut_down(self):
        self.attempt("systemctl poweroff")
        self._container.popen.wait(150)

    def cut_power(self):
        if self.is_on:
            self._init.send_signal(signal.SIGKILL)
            self._container.popen.wait(60)

    def close(self):
        if self.is_on:
            journal = self.attempt("journalctl --no-pager -o short-precise").stdout
            self.root.with_suffix(".journal").write_text(journal)
        self.cut_power()
        for group in self._groups:
            for folder, _, _ in os.walk(group, topdown=False):
                Path(folder).rmdir()
        shutil.rmtree(self.root)


def _own_groups():
    """Where no systemd runs this machine, nothing else would keep the containers' groups apart."""
    if Path("/run/systemd/system").is_dir():
        return []
    trees = [each for each in (_GROUPS / "systemd", _GROUPS / "unified") if each.is_dir()]
    name = f"cagw-{secrets.token_hex(3)}"
    return [tree / name for tree in trees or [_GROUPS]]
