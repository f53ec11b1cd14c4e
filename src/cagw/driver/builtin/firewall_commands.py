"""The DROP rule by way of the `nft` or `iptables` command, for hosts without legacy tables."""

import shlex

from cagw.ca.addresses import Address
from cagw.driver.builtin.execute import CommandError, execute, find_program
from cagw.driver.builtin.iptables import CHAIN, FirewallError

_SECONDS = 2.0


def _run(program: str, *arguments: str) -> str:
    if (path := find_program(program)) is None:
        raise FirewallError(f"{program} is not installed")
    try:
        return execute([path, *arguments], _SECONDS)
    except CommandError as error:
        raise FirewallError(f"{program} {error}; it needs CAP_NET_ADMIN") from None


class Nft:
    """The rule has a table to itself, which is replaced in one transaction."""

    def __init__(self, source: Address, owner: str) -> None:
        self._table = f"table ip {owner.replace('-', '_')}"
        self._rule = f"ip saddr {source.host} udp sport {source.port} drop;"
        self._settled: tuple[bool, str] | None = None

    def set_blocked(self, blocked: bool) -> bool:
        if self._settled and self._settled[0] == blocked and self._settled[1] == self._listing():
            return False
        chain = f"chain {CHAIN} {{ type filter hook output priority 0; {self._rule * blocked} }}"
        _run("nft", f"add {self._table}; delete {self._table}; add {self._table} {{ {chain}; }}")
        self._settled = blocked, self._listing()
        return True

    def remove(self) -> None:
        _run("nft", f"add {self._table}; delete {self._table}")

    def _listing(self) -> str:
        try:
            return _run("nft", f"list {self._table}")
        except FirewallError:
            return ""


class IptablesCommand:
    """The same chain and rule as `Iptables` keeps, in whichever tables the command writes."""

    def __init__(self, source: Address, owner: str) -> None:
        self._owner = owner
        self._jump = ["-A", "OUTPUT", "-j", CHAIN]
        self._drop = shlex.split(
            f"-A {CHAIN} -s {source.host}/32 -p udp -m udp --sport {source.port} "
            f"-m comment --comment {owner} -j DROP"
        )

    def set_blocked(self, blocked: bool) -> bool:
        rules, edits = self._rules(), []
        if ["-N", CHAIN] not in rules:
            edits.append(["-N", CHAIN])
        if [rule for rule in rules if rule[:2] == ["-A", "OUTPUT"]][:1] != [self._jump]:
            edits += [["-D", *rule[1:]] for rule in rules if rule == self._jump]
            edits.append(["-I", *self._jump[1:]])
        own = [rule for rule in rules if self._owner in rule]
        if own != [self._drop] * blocked:
            edits += [*(["-D", *rule[1:]] for rule in own), *[self._drop] * blocked]
        for edit in edits:
            _run("iptables", "-w", *edit)
        return bool(edits)

    def remove(self) -> None:
        self.set_blocked(False)
        if not any(rule[:2] == ["-A", CHAIN] for rule in self._rules()):
            _run("iptables", "-w", "-D", *self._jump[1:])
            _run("iptables", "-w", "-X", CHAIN)

    def _rules(self) -> list[list[str]]:
        lines = _run("iptables", "-w", "-S").replace('"', "").splitlines()
        return [line.split() for line in lines if line.startswith("-")]
