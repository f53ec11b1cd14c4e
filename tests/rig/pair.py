"""Two nodes of real daemons, on loopback or in namespaces."""

import secrets

from cagw import config
from cagw.errors import UserError
from cagw.rmt.ipc import local, queries
from rig.processes import command, wait_until

DAEMONS = ("cagw", "rmtd", "rmt-driver")
# For tests that are not about timing: a busy machine must not look like a failure.
# The slow heartbeat halves what an idle pair takes of it.
PATIENT = "heartbeat_ms = 250\nsilence_ms = 2000\nstartup_ms = 15000\ndriver_timeout_ms = 3000"

TEMPLATE = """
[gateway]
ioc_addresses = ["{ioc}"]
sport = {port}
{gateway}

[pair]
key_file = "pair.key"
heartbeat_port = {heartbeat_port}
{timing}
{pair}

[nodes.a]
public = "{public}.11"
private = "{private}.11"
run_dir = "a"
{service[0]}

[nodes.b]
public = "{public}.12"
private = "{private}.12"
run_dir = "b"
{service[1]}

{tables}
"""


class Pair:
    def __init__(
        self,
        site,
        ioc,
        network=None,
        gateway="",
        pair="",
        tables="",
        timing=PATIENT,
        service=False,
        ioc_service=False,
    ):
        self.site, self.network = site, network
        self.port = 5064 if network else site.port()
        public, private = ("198.51.100", "203.0.113") if network else ("127.0.0", "127.0.1")
        self.address = {"a": (f"{public}.11", self.port), "b": (f"{public}.12", self.port)}
        self.path = site.folder / "pair.toml"
        self.processes = {}
        self.variables = {"EPICS_CAS_AUTO_BEACON_ADDR_LIST": "YES"} if network else {}
        if not network:  # the firewall of this machine is not ours to touch
            tables += '\n[driver]\nfirewall = "off"'
        (site.folder / "pair.key").touch(0o600)
        (site.folder / "pair.key").write_bytes(secrets.token_bytes(32))
        self.path.write_text(
            TEMPLATE.format(
                ioc=ioc,
                port=self.port,
                heartbeat_port=site.port(),
                timing=timing,
                gateway=gateway,
                pair=pair,
                public=public,
                private=private,
                tables=tables,
                service=[
                    f'service = "{public}.{last}"\n' * service
                    + f'ioc_service = "{private}.{last}"' * ioc_service
                    for last in (21, 22)
                ],
            )
        )

    def start(self, nodes="ab", daemons=DAEMONS, path=None):
        for node in nodes:
            for daemon in daemons:
                self.processes[node, daemon] = self.site.start(
                    f"{node}-{daemon}",
                    [command(daemon), "--config", path or self.path, "--node", node],
                    self.variables,
                    self.network and self.network.netns(node),
                )
        return self

    def kill(self, node):
        for daemon in DAEMONS:
            self.processes[node, daemon].kill()

    def rmtctl(self, node, *words):
        return self.site.run("rmtctl", "--config", self.path, "--node", node, *words)

    def status(self, node):
        try:
            return queries.status(config.load(self.path, node))
        except UserError:
            return None

    def await_status(self, node, condition):
        return wait_until(lambda: (status := self.status(node)) and condition(status) and status)

    def await_state(self, node, state, partner=None):
        return self.await_status(
            node, lambda status: status.state == state and partner in (None, status.partner.state)
        )

    def await_alarm(self, node, text):
        return self.await_status(node, lambda status: any(text in each for each in status.alarms))

    def await_worker_socket(self, node):
        """A worker opens it, and writes its scripts, only after it has logged that it listens."""
        for name in (local.WORKER_SOCKET, "gateway.restart"):
            wait_until((self.site.folder / node / name).exists)

    def settled(self, master="a", slave="b"):
        self.await_state(master, "MASTER", "SLAVE")
        self.await_state(slave, "SLAVE", "MASTER")
        self.await_status(master, lambda status: set(status.paths.values()) == {"up"})
        return self

    def transitions(self, node):
        def logged():
            lines = self.processes[node, "rmtd"].lines_with(" -> ")
            states = [line.partition(" -> ")[2].partition(":")[0] for line in lines]
            return states[-1:] == [self.status(node).state] and states

        return wait_until(logged)
