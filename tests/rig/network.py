"""Hosts in network namespaces, joined by bridges in one more. None has a way out."""

import ctypes
import functools
import importlib.util
import os
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from rig.processes import wait_until

_CLONE_NEWNET = 0x40000000


def _run(*arguments, feed=None):
    done = subprocess.run(arguments, input=feed, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{' '.join(arguments)}: {done.stderr}"
    return done.stdout


@functools.cache
def why_no_namespaces():
    if missing := [tool for tool in ("ip", "iptables-legacy", "nft") if not shutil.which(tool)]:
        return f"network namespaces need {' and '.join(missing)}"
    if importlib.util.find_spec("iptc") is None:
        return "the tests in network namespaces need python-iptables"
    name = f"cagw-{secrets.token_hex(3)}"
    if subprocess.run(["ip", "netns", "add", name], capture_output=True, check=False).returncode:
        return "network namespaces need root"
    _run("ip", "netns", "delete", name)
    return None


class Network:
    def __init__(self):
        self._prefix = f"cagw-{secrets.token_hex(3)}"
        self._namespaces = []
        self._bridges = set()
        self._add_namespace("switch")

    def netns(self, host):
        return f"{self._prefix}-{host}"

    def add_host(self, host, **links):
        """Each keyword is a network, and its value this host's address there."""
        self._add_namespace(host)
        wiring, own = [], ["link set lo up"]
        for link, address in links.items():
            if link not in self._bridges:
                self._bridges.add(link)
                wiring.append(f"link add {link} up type bridge")
            peer = f"peer name {link} netns {self.netns(host)}"
            wiring.append(f"link add {host}-{link} up master {link} type veth {peer}")
            own += [f"address add {address}/24 brd + dev {link}", f"link set {link} up"]
        self._batch("switch", wiring)
        self._batch(host, own)
        self._await_carriers(host, links)

    def remove_host(self, host, *links):
        """With all that its kernel knew, which only a real power loss forgets."""
        for link in links:
            self.ip("switch", f"link delete {host}-{link}")
        _run("ip", "netns", "delete", self.netns(host))
        self._namespaces.remove(self.netns(host))

    def plug(self, host, *links):
        for link in links:
            self.ip("switch", f"link set {host}-{link} up")
            self._await_carriers(host, [link])

    def unplug(self, host, *links):
        """All at once, or the node would move its circuits over the one that is left."""
        self._batch("switch", [f"link set {host}-{link} down" for link in links])

    def isolate(self, host, *links):
        """Its switch passes nothing for it, and it still has its carriers."""
        self._batch("switch", [f"link set {host}-{link} nomaster" for link in links])

    def rejoin(self, host, *links):
        self._batch("switch", [f"link set {host}-{link} master {link}" for link in links])

    def ip(self, host, words):
        return _run("ip", "-n", self.netns(host), *words.split())

    def run(self, host, words):
        return _run("ip", "netns", "exec", self.netns(host), *words.split())

    def iptables(self, host, words):
        return self.run(host, f"iptables-legacy -w {words}")

    @contextmanager
    def inside(self, host):
        """Sockets that this thread makes meanwhile belong to the host for good."""
        home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        there = os.open(Path("/run/netns", self.netns(host)), os.O_RDONLY)
        setns = ctypes.CDLL(None).setns
        try:
            assert setns(there, _CLONE_NEWNET) == 0
            yield
        finally:
            assert setns(home, _CLONE_NEWNET) == 0
            os.close(home)
            os.close(there)

    def close(self):
        for name in self._namespaces:
            _run("ip", "netns", "delete", name)

    def _add_namespace(self, host):
        _run("ip", "netns", "add", self.netns(host))
        self._namespaces.append(self.netns(host))

    def _batch(self, host, lines):
        _run("ip", "-n", self.netns(host), "-batch", "-", feed="".join(f"{it}\n" for it in lines))

    def _await_carriers(self, host, links):
        """The kernel takes up to a second to notice a carrier."""
        for link in links:
            port = f"-details link show {host}-{link}"
            wait_until(lambda port=port: "state forwarding" in self.ip("switch", port))
            wait_until(lambda link=link: "state UP" in self.ip(host, f"link show {link}"))
