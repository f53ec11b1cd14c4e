"""The policy in force: what a given client may do with a given name, at this moment."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from cagw.policy.access_file import Access, AccessFile, AccessRule, Members, SecurityGroup
from cagw.policy.calc import VARIABLES
from cagw.policy.hosts import HostSet, Resolved
from cagw.policy.patterns import parse_pattern
from cagw.policy.pvlist import Pvlist, Rule
from cagw.policy.source import Finding
from cagw.system.host_names import Failure

ALLOW_ALL = Rule(0, ".* ALLOW", parse_pattern(".*", pcre=False), allows=True)
WRITE_ALL = AccessRule(0, 1, Access.WRITE, trap=False)

NO_ACCESS_FILE = "without an access file every client may write; -ro forbids that"


@dataclass(frozen=True, slots=True)
class Identity:
    """The user and the host are the client's own claim. The address is not."""

    user: bytes
    host: bytes
    address: str


class Policy:
    """Its rules never change: a reload makes a new `Policy`.

    Only the values of its inputs and the addresses of its hosts change. A CALC is evaluated when
    one of its inputs changes, not for each request, and is false while an input has no value.
    """

    def __init__(
        self, pvlist: Pvlist | None, access: AccessFile | None, hag_by_address: bool = False
    ) -> None:
        self.pvlist = pvlist
        self.access = access
        # Stands for these rules in what is remembered of them, without keeping them in memory.
        self.edition = object()
        self.hag_by_address = hag_by_address
        self.resolved: Resolved = {}
        # Why the last lookup of each name failed.
        self.failures: Mapping[str, Failure] = {}
        self._inputs: dict[bytes, float] = {}
        self._true_calcs: set[AccessRule] = set()
        self._readers = defaultdict[bytes, list[SecurityGroup]](list)
        self._users: dict[str, set[bytes]] = {}
        self._host_names: dict[str, set[bytes]] = {}
        self._host_sets: dict[str, HostSet] = {}
        if access is None:
            return
        for group in access.groups.values():
            for pv in {pv for _, pv in group.inputs}:
                self._readers[pv].append(group)
        for name, users in access.users.items():
            self._users[name] = {user.encode("latin-1") for user in users.entries}
        for name, hosts in access.hosts.items():
            self._host_names[name] = {host.encode("latin-1").lower() for host in hosts.entries}
            self._host_sets[name] = HostSet(filter(is_host, hosts.entries))

    @property
    def input_names(self) -> set[bytes]:
        return set(self._readers)

    @property
    def warnings(self) -> list[Finding]:
        return [each for file in (self.pvlist, self.access) if file for each in file.warnings]

    @property
    def uses_addresses(self) -> bool:
        rules = self.pvlist.rules if self.pvlist else ()
        return self.hag_by_address or any(rule.hosts for rule in rules)

    @property
    def host_names(self) -> set[str]:
        """The host names that need looking up."""
        return {name for _, _, hosts, _ in self._host_lines() for name in hosts.names}

    def learn(
        self, addresses: Mapping[str, Sequence[str]], failures: Mapping[str, Failure]
    ) -> None:
        """Take in the outcome of the lookups. While DNS cannot answer, its last answer stands."""

        def answer(name: str) -> Collection[str] | None:
            if name not in failures:
                return list(addresses[name])
            return [] if failures[name].is_certain else self.resolved.get(name)

        self.resolved, self.failures = {name: answer(name) for name in addresses}, dict(failures)

    def withholding(self) -> list[Finding]:
        """The DENY FROM lines that deny everybody, because a host's addresses are unknown."""
        return [finding for finding, withholds in self._unresolved() if withholds]

    def unresolved(self) -> list[Finding]:
        """Each use of a name whose last lookup failed, and what follows from that."""
        return [finding for finding, _ in self._unresolved()]

    def _unresolved(self) -> Iterator[tuple[Finding, bool]]:
        for file, line, hosts, denies in self._host_lines() if self.failures else ():
            for name in filter(self.failures.__contains__, hosts.names):
                withholds = denies and self.resolved[name] is None
                if withholds:
                    outcome = "this line's PVs are withheld from every client until DNS answers"
                elif self.resolved[name]:
                    outcome = "its last addresses stay in force"
                else:
                    outcome = f"it {'denies' if denies else 'matches'} nobody until it resolves"
                text = f"{self.failures[name].describe(name)}; {outcome}"
                yield Finding(file, line, text), withholds

    def _host_lines(self) -> Iterator[tuple[str, int, HostSet, bool]]:
        """The file, the line and the hosts of whatever goes by address, and whether it denies."""
        if self.pvlist:
            for rule in self.pvlist.rules:
                if rule.hosts:
                    yield self.pvlist.file, rule.line, rule.hosts, True
        if self.access and self.hag_by_address:
            for name, hosts in self._host_sets.items():
                yield self.access.file, self.access.hosts[name].line, hosts, False

    def deciding_rule(self, name: bytes, address: str) -> Rule | None:
        if self.pvlist is None:
            return ALLOW_ALL
        return self.pvlist.deciding_rule(name, address, self.resolved)

    def granting_rule(self, group: str, level: int, who: Identity) -> AccessRule | None:
        """The first rule that grants the most."""
        if self.access is None:
            return WRITE_ALL
        best = None
        for rule in self.access.group(group).rules:
            if rule.access > (best.access if best else Access.NONE) and not self.obstacle(
                rule, level, who
            ):
                best = rule
        return best

    def obstacle(self, rule: AccessRule, level: int, who: Identity) -> str | None:
        """Why a rule does not apply."""
        if level > rule.level:
            return "the PV's level in the pvlist is above the rule's"
        if rule.users and not any(who.user in self._users[group.name] for group in rule.users):
            return "the user is in none of its UAGs"
        if rule.hosts and not any(self._holds_host(group, who) for group in rule.hosts):
            return "the host is in none of its HAGs"
        if rule.calc and rule not in self._true_calcs:
            return "its CALC is false, or an input has no value"
        return None

    def set_input(self, pv: bytes, value: float | None) -> bool:
        """None is for a PV that is disconnected or invalid. True if any rule changed."""
        if value is None:
            self._inputs.pop(pv, None)
        else:
            self._inputs[pv] = value
        changed = False
        for group in self._readers.get(pv, ()):
            fed = {index for index, name in group.inputs if name == pv}
            for rule in group.rules:
                if rule.calc and fed & rule.calc.inputs and self._has_flipped(group, rule):
                    self._true_calcs ^= {rule}
                    changed = True
        return changed

    def _has_flipped(self, group: SecurityGroup, rule: AccessRule) -> bool:
        """True if the rule's CALC now has the other outcome."""
        assert rule.calc is not None
        was_true = rule in self._true_calcs
        variables = [0.0] * len(VARIABLES)
        for index, pv in group.inputs:
            if index in rule.calc.inputs and pv not in self._inputs:
                return was_true
            variables[index] = self._inputs.get(pv, 0.0)
        # As in EPICS base, a CALC is true only if its result is within 1% of 1.
        return (0.99 < rule.calc.evaluate(variables, float(was_true)) < 1.01) != was_true

    def _holds_host(self, group: Members, who: Identity) -> bool:
        if self.hag_by_address:
            return self._host_sets[group.name].holds(who.address, self.resolved)
        return who.host.lower() in self._host_names[group.name]


def is_host(entry: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(HostSet([entry]))
    return False
