"""What an access file says: its user, host and security groups, and their rules."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NoReturn

from cagw.policy.access_syntax import Item, Word, parse_items
from cagw.policy.calc import VARIABLES, Calc, parse_calc
from cagw.policy.pvlist import DEFAULT_GROUP
from cagw.policy.source import Finding, PolicyError

# Secure pvAccess has these. An IOC ignores any word that it does not know, but a misspelt ASG
# would then leave its PVs to the default group, so every other one is an error here.
_OTHER_PROTOCOLS = ("AUTHORITY", "METHOD", "PROTOCOL")


class Access(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


@dataclass(frozen=True, slots=True)
class Members:
    name: str
    line: int
    entries: tuple[str, ...]


@dataclass(slots=True, eq=False)
class AccessRule:
    line: int
    level: int
    access: Access
    trap: bool
    users: list[Members] = field(default_factory=list)
    hosts: list[Members] = field(default_factory=list)
    calc: Calc | None = None

    def __str__(self) -> str:
        conditions = [
            f"{keyword}({','.join(group.name for group in groups)})"
            for keyword, groups in (("UAG", self.users), ("HAG", self.hosts))
            if groups
        ] + ([f'CALC("{self.calc.text}")'] if self.calc else [])
        head = f"RULE({self.level},{self.access.name}{',TRAPWRITE' if self.trap else ''})"
        return f"{head} {{ {' '.join(conditions)} }}" if conditions else head


@dataclass(slots=True, eq=False)
class SecurityGroup:
    name: str
    line: int
    # The index of a CALC variable, and the PV that feeds it.
    inputs: list[tuple[int, bytes]] = field(default_factory=list)
    rules: list[AccessRule] = field(default_factory=list)


@dataclass(slots=True)
class AccessFile:
    file: str
    users: dict[str, Members] = field(default_factory=dict)
    hosts: dict[str, Members] = field(default_factory=dict)
    groups: dict[str, SecurityGroup] = field(default_factory=dict)
    warnings: list[Finding] = field(default_factory=list)

    def lines(self, describe_input: Callable[[bytes], str] = lambda pv: "") -> Iterator[str]:
        for keyword, groups in (("UAG", self.users), ("HAG", self.hosts)):
            for members in groups.values():
                yield f"{keyword}({members.name}) {{{','.join(members.entries)}}}"
        for group in self.groups.values():
            yield f"ASG({group.name})"
            for index, pv in group.inputs:
                yield f"  INP{VARIABLES[index]}({pv.decode('latin-1')}){describe_input(pv)}"
            yield from (f"  {rule}" for rule in group.rules)

    def group(self, name: str) -> SecurityGroup:
        return self.groups.get(name) or self.groups[DEFAULT_GROUP]


def parse_access_file(text: str, file: str) -> AccessFile:
    reader = _Reader(file)
    for item in parse_items(text, file):
        reader.read(item)
    return reader.result


def _keyword(item: Item) -> str:
    return item.name.text if item.name.kind == "keyword" else ""


class _Reader:
    """Builds `result` item by item. A group is defined before its use. Any error is final."""

    def __init__(self, file: str) -> None:
        self.result = AccessFile(file, groups={DEFAULT_GROUP: SecurityGroup(DEFAULT_GROUP, 1)})

    def read(self, item: Item) -> None:
        match _keyword(item):
            case "UAG":
                self._members(item, self.result.users)
            case "HAG":
                self._members(item, self.result.hosts)
            case "ASG":
                self._group(item)
            case _ if item.name.text in _OTHER_PROTOCOLS:
                self._warn(item.name, f"{item.name.text} is not for Channel Access; it is ignored")
            case _:
                self._fail(item.name, f"{item.name.text!a} is not UAG, HAG or ASG")

    def _members(self, item: Item, known: dict[str, Members]) -> None:
        name = self._only_name(item)
        if name in known:
            self._fail(
                item.name, f"{name!a} is already defined on line {known[name].line}; rename one"
            )
        if item.items:
            self._fail(item.items[0].name, "a group holds names, separated by commas")
        known[name] = Members(name, item.name.line, tuple(map(self._name, item.words)))

    def _group(self, item: Item) -> None:
        name = self._only_name(item)
        earlier = self.result.groups.get(name)
        if earlier and (name != DEFAULT_GROUP or earlier.inputs or earlier.rules):
            self._fail(item.name, f"{name!a} is already defined on line {earlier.line}; rename one")
        group = self.result.groups[name] = SecurityGroup(name, item.name.line)
        for part in self._parts(item):
            if _keyword(part) == "RULE":
                self._rule(part, group)
            elif _keyword(part).startswith("INP"):
                pv = self._only_name(self._without_braces(part)).encode("latin-1")
                group.inputs.append((VARIABLES.index(part.name.text[3]), pv))
            else:
                self._fail(part.name, f"{part.name.text!a} is not RULE, nor INPA to INPU")

    def _rule(self, item: Item, group: SecurityGroup) -> None:
        if len(item.arguments) not in (2, 3):
            self._fail(item.name, "write a rule as RULE(1,READ) or RULE(1,WRITE,TRAPWRITE)")
        level, access, *option = item.arguments
        if level.kind != "number" or not re.fullmatch(r"\+?[0-9]{1,9}", level.text):
            self._fail(level, f"{level.text!a} is not a level; write 0 or 1")
        if access.text not in (*Access.__members__, "RPC"):
            self._fail(access, f"{access.text!a} is not NONE, READ or WRITE")
        if option and option[0].text not in ("TRAPWRITE", "NOTRAPWRITE"):
            self._fail(option[0], f"{option[0].text!a} is not TRAPWRITE or NOTRAPWRITE")
        trap = bool(option) and option[0].text == "TRAPWRITE"
        granted = Access.__members__.get(access.text, Access.NONE)
        rule = AccessRule(item.name.line, int(level.text), granted, trap)
        foreign = [access] if access.text == "RPC" else []
        for part in self._parts(item):
            if part.name.text in _OTHER_PROTOCOLS:
                foreign.append(part.name)
            else:
                self._condition(self._without_braces(part), rule)
        if foreign:
            self._warn(
                foreign[0], f"{foreign[0].text} is not for Channel Access; the rule is ignored"
            )
        else:
            group.rules.append(rule)

    def _condition(self, item: Item, rule: AccessRule) -> None:
        match _keyword(item):
            case "UAG":
                rule.users += self._defined(item, self.result.users)
            case "HAG":
                rule.hosts += self._defined(item, self.result.hosts)
            case "CALC":
                try:
                    rule.calc = parse_calc(self._only_name(item))
                except ValueError as error:
                    self._fail(item.name, f"bad CALC: {error}")
                if rule.calc.assigns:
                    self._fail(item.name, "bad CALC: a rule may not assign with :=")
            case _:
                self._fail(item.name, f"{item.name.text!a} is not UAG, HAG or CALC")

    def _defined(self, item: Item, known: dict[str, Members]) -> list[Members]:
        for word in item.arguments:
            if self._name(word) not in known:
                self._fail(word, f"{item.name.text} {word.text!a} is not defined above this line")
        return [known[word.text] for word in item.arguments]

    def _parts(self, item: Item) -> list[Item]:
        if item.words:
            self._fail(item.words[0], f"expected ( after {item.words[0].text!a}")
        return item.items

    def _without_braces(self, item: Item) -> Item:
        if item.words or item.items:
            self._fail(item.name, f"{item.name.text} takes no braces here")
        return item

    def _only_name(self, item: Item) -> str:
        if len(item.arguments) != 1:
            self._fail(item.name, f"{item.name.text} takes one name here")
        return self._name(item.arguments[0])

    def _name(self, word: Word) -> str:
        if word.kind != "name":
            self._fail(word, f"{word.text} is a {word.kind}; put it in quotes")
        return word.text

    def _warn(self, word: Word, text: str) -> None:
        self.result.warnings.append(Finding(self.result.file, word.line, text))

    def _fail(self, word: Word, text: str) -> NoReturn:
        raise PolicyError(Finding(self.result.file, word.line, text))
