"""The hosts of a run: network namespaces that the lab makes, or a site's own over SSH."""

import os
import shlex
import sys
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path

from pydantic import Field, TypeAdapter, ValidationError

from cagw.config.schema import Arguments, OwnAddress, Table
from cagw.errors import UserError
from cagw.lab.hosts.remote import OnLine, Remote, StepError

# For each host, its address on each network.
Layout = Mapping[str, Mapping[str, str]]

STANDARD: Layout = {
    "a": {"public": "198.18.1.11", "private": "198.18.2.11", "plant": "198.18.3.11"},
    "b": {"public": "198.18.1.12", "private": "198.18.2.12", "plant": "198.18.3.12"},
    "client": {"public": "198.18.1.50"},
    "ioc": {"plant": "198.18.3.50"},
}
# A limited cable sends ten packets at a time, and queues as much as a switch's port does.
_BURST_BYTES, _QUEUE_MS = 15_140, 20
_AGENT = ["-m", "cagw.lab.hosts.agent"]


class Hosts(ABC):
    """The hosts of one run, and the faults in the network between them.

    After `open`, each host of the layout has an agent in `remotes`, and each of its addresses has
    an entry in `devices`. Faults add up until `heal` removes them all. `close` is safe after an
    `open` that failed half way.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.remotes: dict[str, Remote] = {}
        self.devices: dict[tuple[str, str], str] = {}
        self.broadcasts: dict[tuple[str, str], str | None] = {}
        self._rules: dict[str, tuple[list[str], list[str]]] = {}

    def open(self, on_line: OnLine) -> None:
        self._connect(on_line)
        for host, addresses in self.layout.items():
            for network, address in addresses.items():
                found = self.remotes[host].call("interface", address=address)
                self.devices[host, network] = found["device"]
                self.broadcasts[host, network] = found["broadcast"]

    def drop(self, host: str, incoming: str | None = None, outgoing: str | None = None) -> None:
        """Each is an nftables match."""
        rules = self._rules.setdefault(host, ([], []))
        for chain, match in zip(rules, (incoming, outgoing), strict=True):
            chain.extend([f"{match} drop"] if match else [])
        self.remotes[host].call("filter", incoming=rules[0], outgoing=rules[1])

    def cut(self, host: str, network: str) -> None:
        device = self.devices[host, network]
        self.drop(host, f'iifname "{device}"', f'oifname "{device}"')

    def unplug(self, host: str, *networks: str) -> None:
        for network in networks:
            self.cut(host, network)

    def heal(self) -> None:
        while self._rules:
            self.remotes[self._rules.popitem()[0]].call("filter", incoming=[], outgoing=[])

    def boot(self, host: str) -> None:
        """Brings back a host that has lost power, without the packet filters that it had."""
        self._rules.pop(host, None)
        self.remotes[host].call("filter", incoming=[], outgoing=[])

    def close(self) -> None:
        for remote in self.remotes.values():
            remote.dismiss()
        for remote in self.remotes.values():
            remote.close()

    @abstractmethod
    def _connect(self, on_line: OnLine) -> None: ...


class Namespaces(Hosts):
    """Each host is a network namespace. One more is the switch, with a bridge for each network.

    A cable is a veth pair, and taking its end at the switch down makes the host lose its carrier.
    The namespaces have no names, so they go when their agents do, even if the lab is killed. The
    switch's key in `remotes` begins with a space, so that no scenario can name it.

    A host that boots gets a new namespace, and then runs again whatever `set_up` has run on it.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._ports: dict[tuple[str, str], str] = {}
        self._unplugged: set[str] = set()
        self._delayed: set[str] = set()
        self._start_up: dict[str, list[tuple[list[str], str]]] = {host: [] for host in layout}
        self._taps: list[str] = []
        self._shaping: str | None = None
        self._is_split = False

    def set_up(self, host: str, arguments: list[str], feed: str = "") -> None:
        """Runs a command now, and each time that the host boots."""
        self._start_up[host].append((arguments, feed))
        self.remotes[host].call("run", arguments=arguments, feed=feed)

    def boot(self, host: str) -> None:
        self._rules.pop(host, None)
        self.remotes[host].call("boot", devices=list(self.layout[host]))
        for arguments, feed in self._start_up[host]:
            self.remotes[host].call("run", arguments=arguments, feed=feed)
        self._unplugged.difference_update(self.ports(host))
        self._ip(self.switch, [f"link set {port} up" for port in self.ports(host)])

    def limit(self, megabits: float) -> None:
        """Limits every cable in both directions, and makes its packets as small as Ethernet's.

        A veth pair otherwise carries 64 kB as one packet, which arrives or is lost as a whole.
        """
        self._shaping = f"root tbf rate {megabits}mbit burst {_BURST_BYTES} latency {_QUEUE_MS}ms"
        for host, devices in self.layout.items():
            small = "".join(f"link set {device} gso_max_segs 1\n" for device in devices)
            self.set_up(host, ["ip", "-batch", "-"], small)
            self.set_up(host, *self._shape(devices))
        self.run_on_switch(*self._shape([*self._ports.values(), *self._taps]))

    def add_tap(self, network: str) -> str:
        """A port of the switch, for a program on the switch that has a TCP of its own."""
        self._taps.append(tap := f"tap{len(self._taps)}")
        self._ip(self.switch, [f"tuntap add {tap} mode tap", f"link set {tap} up master {network}"])
        if self._shaping:
            self.run_on_switch(*self._shape([tap]))
        return tap

    def split(self, one: str, other: str, networks: Iterable[str], match: str = "") -> None:
        """The switch drops what these two hosts send each other, if it meets the nftables match."""
        lanes = [
            f"iifname {self._ports[sender, network]} oifname {self._ports[receiver, network]}"
            for network in networks
            for sender, receiver in ((one, other), (other, one))
        ]
        self._is_split = True
        self.filter_on_switch("split", [f"{lane} {match} drop" for lane in lanes])

    def filter_on_switch(self, name: str, rules: list[str]) -> None:
        """Replaces the rules that have this name."""
        table = f"table bridge cagw_lab_{name}"
        chain = "; ".join(["type filter hook forward priority 0", *rules])
        feed = f"add {table}\ndelete {table}\n{table} {{\nchain forward {{ {chain}; }}\n}}\n"
        self.run_on_switch(["nft", "-f", "-"], feed)

    def unplug(self, host: str, *networks: str) -> None:
        ports = [self._ports[host, network] for network in networks]
        self._unplugged.update(ports)
        self._ip(self.switch, [f"link set {port} down" for port in ports])
        self.remotes[host].acted_at = self.switch.acted_at

    def delay(self, host: str, network: str, seconds: float) -> None:
        """Puts a relay between the host's cable and the switch. It stays until the end."""
        switch, port = self.switch, self._ports[host, network]
        if port in self._delayed:
            raise StepError(f"{host} has a delay on {network} already")
        self._delayed.add(port)
        wiring = [f"link add {port}s up master {network} type veth peer name {port}r"]
        self._ip(switch, [*wiring, f"link set {port}r up", f"link set {port} nomaster"])
        switch.call("delay", one=port, other=f"{port}r", seconds=seconds)

    def ports(self, host: str) -> list[str]:
        """The switch's ports that its cables go to."""
        return [port for (owner, _), port in self._ports.items() if owner == host]

    def run_on_switch(self, arguments: list[str], feed: str = "") -> None:
        self.switch.call("run", arguments=arguments, feed=feed)

    def heal(self) -> None:
        super().heal()
        self._ip(self.switch, [f"link set {port} up" for port in self._unplugged])
        self._unplugged.clear()
        if self._is_split:
            self._is_split = False
            self.filter_on_switch("split", [])

    @property
    def switch(self) -> Remote:
        return self.remotes[" switch"]

    def _shape(self, devices: Iterable[str]) -> tuple[list[str], str]:
        lines = [f"qdisc replace dev {device} {self._shaping}\n" for device in devices]
        return ["tc", "-batch", "-"], "".join(lines)

    def _connect(self, on_line: OnLine) -> None:
        is_root = os.geteuid() == 0
        agent = [sys.executable, *_AGENT]
        as_root = [] if is_root else ["--user", "--map-root-user"]
        self.remotes[" switch"] = Remote("switch", ["unshare", *as_root, "--net", *agent], on_line)
        try:
            self.switch.introduce()
        except UserError as error:
            raise UserError(f"{error}; it needs root, or user namespaces") from None
        enter = (
            []
            if is_root
            else ["nsenter", "-t", str(self.switch.pid), "-U", "--preserve-credentials"]
        )
        for host in self.layout:
            self.remotes[host] = Remote(host, [*enter, "unshare", "--net", *agent], on_line)
        networks = {network for addresses in self.layout.values() for network in addresses}
        wiring = [f"link add {network} up type bridge" for network in networks]
        for host, addresses in self.layout.items():
            self.remotes[host].introduce()
            for network in addresses:
                port = self._ports[host, network] = f"port{len(self._ports)}"
                peer = f"peer name {network} netns {self.remotes[host].pid}"
                wiring.append(f"link add {port} up master {network} type veth {peer}")
        self._ip(self.switch, wiring)
        for host, addresses in self.layout.items():
            added = [
                f"address add {it}/24 brd + dev {network}" for network, it in addresses.items()
            ]
            raised = [f"link set {device} up" for device in ("lo", *addresses)]
            self.set_up(host, ["ip", "-batch", "-"], "\n".join([*added, *raised, ""]))

    @staticmethod
    def _ip(remote: Remote, lines: list[str]) -> None:
        remote.call("run", arguments=["ip", "-batch", "-"], feed="\n".join([*lines, ""]))


class SshHost(Table):
    """One table of the file that `--hosts` names."""

    ssh: Arguments
    python: str = Field("python3", min_length=1)
    addresses: dict[str, OwnAddress]


class SshHosts(Hosts):
    """Nothing can pull a cable here, so a host that is unplugged only drops every packet."""

    def __init__(self, hosts: Mapping[str, SshHost]) -> None:
        super().__init__({name: host.addresses for name, host in hosts.items()})
        self._hosts = hosts

    def _connect(self, on_line: OnLine) -> None:
        for name, host in self._hosts.items():
            command = [*host.ssh, shlex.join([host.python, *_AGENT])]
            self.remotes[name] = Remote(name, command, on_line)
        for remote in self.remotes.values():
            remote.introduce()


def read_ssh_hosts(path: Path) -> dict[str, SshHost]:
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        return TypeAdapter(dict[str, SshHost]).validate_python(tables)
    except OSError as error:
        raise UserError(f"{path}: cannot read it: {error.strerror}") from None
    except ValidationError as error:
        lines = [f"{path}: {'.'.join(map(str, it['loc']))}: {it['msg']}" for it in error.errors()]
        raise UserError("\n".join(lines)) from None
    except ValueError as error:
        raise UserError(f"{path}: {error}; save it as TOML in UTF-8") from None
