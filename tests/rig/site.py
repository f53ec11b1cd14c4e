"""A test's IOCs, gateways and clients. All of them keep to loopback, or to a namespace."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

from cagw.lab.hosts.loopback import confined_environment, free_ports
from rig import forks
from rig.client import Circuit, Searcher
from rig.processes import PATIENCE, Process, command

HERE = Path(__file__).parent
WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % WORKERS
# Nothing holds a port until its process has started, so each of pytest's workers has its own.
# The demo and the benchmark take theirs from 20000 up.
PORTS = range(16000 + WORKER, 20000, WORKERS)


class Ioc:
    def __init__(self, site, database, access, port, variables, netns):
        self.port = port
        self.address = ("127.0.0.1", port)
        self._site, self._variables, self._netns = site, variables, netns
        self._files = [site.write("ioc.db", database)]
        if access:
            self._files.append(site.write("ioc.acf", access))
        self.start()

    def start(self):
        variables = {
            "EPICS_CA_SERVER_PORT": self.port,
            "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
            **self._variables,
        }
        arguments = [sys.executable, "-m", "cagw.lab.hosts.real_ioc", *self._files]
        self.process = self._site.start("ioc", arguments, variables, self._netns)
        self.process.wait_for("IOC Running")

    def shell(self, line):
        before = self.process.log
        self.process.tell(line)
        self.process.wait_for("command done", before.count("command done") + 1)
        return self.process.log[len(before) :]

    def circuits(self):
        """For each circuit, its channels as (name, number of subscriptions)."""
        report = self.shell("casr 3").partition("CAS-TCP server")[0]
        return [
            [
                (name, int(count))
                for name, count in re.findall(
                    r"Channel: '(.*)'\n(?:.*\n)*?.*# on eventq=(\d+)", part
                )
            ]
            for part in report.split("TCP client at")[1:]
        ]

    def channels(self):
        return sorted(itertools.chain(*self.circuits()))


class Gateway:
    def __init__(self, process, port):
        self.process = process
        self.port = port
        self.address = ("127.0.0.1", port)


class Site:
    def __init__(self, folder):
        self.folder = folder
        self._ports = set()
        self.repeater_port = self.port()
        self.environment = confined_environment(self.repeater_port)
        self._numbers = itertools.count()
        self._processes = []
        self._closers = []

    def port(self):
        while (port := free_ports(1, PORTS)[0]) in self._ports:
            pass
        self._ports.add(port)
        return port

    def write(self, name, text):
        path = self.folder / f"{next(self._numbers)}-{name}"
        path.write_text(text)
        return path

    def env(self, variables=None):
        merged = self.environment | (variables or {})
        return {key: str(value) for key, value in merged.items() if value is not None}

    def start(self, name, arguments, variables=None, netns=None, cold=False):
        log_path = self.folder / f"{next(self._numbers)}-{name}.log"
        self._processes.append(Process(arguments, self.env(variables), log_path, netns, cold))
        return self._processes[-1]

    def run(self, name, *arguments, variables=None, netns=None, prefix=(), cold=False):
        """`prefix` is a command that wraps this one."""
        words = [*prefix, command(name), *arguments]
        options = {"env": self.env(variables), "cwd": self.folder, "netns": netns, "cold": cold}
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with forks.start(words, text=True, **options, **streams) as process:
            try:
                output = process.communicate(timeout=3 * PATIENCE)
            finally:
                process.kill()
        return subprocess.CompletedProcess(words, process.returncode, *output)

    def ioc(self, database, access=None, port=None, variables=None, netns=None):
        return Ioc(self, database, access, port or self.port(), variables or {}, netns)

    def pcas(self):
        """A portable server with the PVs of `pcas_server.py`."""
        port = self.port()
        variables = {"EPICS_CAS_SERVER_PORT": port, "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1"}
        process = self.start("pcas", [sys.executable, "-P", HERE / "pcas_server.py"], variables)
        process.wait_for("serving")
        return Gateway(process, port)

    def cagw(self, *flags, variables=None, netns=None, cold=False):
        process = self.start("cagw", [command("cagw"), *flags], variables, netns, cold)
        process.wait_for("listening on")
        return process

    def gateway(self, *upstream, flags=(), variables=None, cold=False):
        """`upstream` is anything with a port on 127.0.0.1."""
        port = self.port()
        cip = " ".join(f"127.0.0.1:{each.port}" for each in upstream)
        given = ["-sip", "127.0.0.1", "-sport", port, "-cip", cip, "-prefix", "gw", *flags]
        return Gateway(self.cagw(*given, variables=variables, cold=cold), port)

    def guarded(self, *upstream, pvlist=None, access=None, flags=()):
        """A gateway whose policy files have their default names."""
        for name, text in (("gateway.pvlist", pvlist), ("gateway.access", access)):
            if text is not None:
                (self.folder / name).write_text(text)
        return self.gateway(*upstream, flags=flags)

    def client_script(self, script, *arguments, variables=None, netns=None):
        """Run one of the clients in this folder."""
        program = [sys.executable, "-P", HERE / script, *arguments]
        return self.start("client", program, variables, netns)

    def keep(self, closable):
        self._closers.append(closable.close)
        return closable

    def connect(self, server, **options):
        return self.keep(Circuit(getattr(server, "address", server), **options))

    def searcher(self, *servers, **options):
        return self.keep(Searcher([getattr(each, "address", each) for each in servers], **options))

    def close(self):
        for process in self._processes:
            process.kill()
        for close in self._closers:
            close()
        for process in self._processes:
            assert "Traceback" not in process.log, process.log

    def logs(self):
        return "\n".join(
            f"--- {each.log_path.name}\n{each.log[-3000:]}" for each in self._processes
        )
