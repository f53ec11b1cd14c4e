"""Two booted hosts, an IOC, and a desk with a client and Ansible."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from rig.booted import BootedHost, bare_system
from rig.network import Network
from rig.processes import command, wait_until
from rig.site import Site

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
            "ansible_user": "ops",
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

    def start_client(self):
        variables = {"EPICS_CA_ADDR_LIST": "198.51.100.255", "EPICS_CA_SERVER_PORT": 5064}
        self.client = self.site.client_script(
            "libca_monitor.py", *NAMES, variables=variables, netns=self.network.netns("desk")
        )
        self.check_client()
        servers = {line.split()[2] for line in self.client.lines_with("up ")}
        assert servers == {"198.51.100.21:5064", "198.51.100.22:5064"}
        self.await_whole()

    def check_client(self):
        """It still gets every PV, and has never lost one."""
        for name in NAMES:
            self.client.wait_for(
                f"value {name} ", len(self.client.lines_with(f"value {name} ")) + 2
            )
        assert self.client.lines_with("down ") == []


@contextmanager
def bare_hosts(folder):
    with ExitStack() as stack:
        deployment = Deployment(stack.enter_context(closing(Site(folder))))
        deployment.boot(stack)
        yield deployment
