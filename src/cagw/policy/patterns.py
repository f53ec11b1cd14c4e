"""Patterns for PV names, and a matcher that tries a whole list at once.

RE2 keeps a cache of states for each pattern and each set, which clients fill with the names that
they ask for. It stays within the memory that it was given at compile time, and is only slower with
less. So a list's memory is bounded by sharing fixed amounts among its patterns and its sets.
"""

import itertools
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import re2

from cagw.policy import gnu_regex
from cagw.policy.gnu_regex import Translation, UnsupportedError

_ANYTHING = "(?s:.*)"
# A list's patterns share this. One whose program needs more gets it, up to MAX_PATTERN_MEMORY for
# them all.
_SHARED_MEMORY = 64 * 2**20
MAX_PATTERN_MEMORY = 512 * 2**20
_LEAST_SHARE, _LARGEST_SHARE, _LARGEST_PATTERN = 4096, 2**20, 8 * 2**20
# What one set may have, and all of a list's.
_SET_MEMORY, _ALL_SETS_MEMORY = 16 * 2**20, 512 * 2**20
_SET_SIZE = 500
# For each byte of a name a set may have to work out a new state, at a cost that grows with the
# set. A name longer than this is tried against one pattern at a time.
_LONG_NAME = 100
_PLAIN = re.compile(r"[\w:-]+", re.ASCII)
# Text that a name must start with, then a look-ahead.
_LOOK_AHEAD = re.compile(r"(\^?(?:[\w:-]|\\\W)*)\(\?([=!])", re.ASCII)
_PCRE_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*\]|.", re.DOTALL)


def _options(memory: int) -> Any:
    options = re2.Options()
    options.encoding = re2.Options.Encoding.LATIN1
    options.log_errors = False
    options.max_mem = memory
    return options


def memory_share(patterns: int) -> int:
    """The memory that each pattern gets, in a list of so many."""
    return min(max(_SHARED_MEMORY // max(patterns, 1), _LEAST_SHARE), _LARGEST_SHARE)


def _compile(expression: str, memory: int) -> Any:
    while True:
        try:
            return re2.compile(expression.encode("latin-1"), _options(memory))
        except re2.error as error:
            cause = error.args[0].decode("latin-1") if isinstance(error.args[0], bytes) else error
            if "too large" not in str(cause) or memory >= _LARGEST_PATTERN:
                raise ValueError(str(cause)) from None
        memory = min(memory * 2, _LARGEST_PATTERN)


@dataclass(frozen=True, slots=True)
class Pattern:
    """It matches whole names."""

    text: str
    negated: bool
    expression: str
    # Further expressions, compiled, each of which a name must match (True) or must not.
    conditions: tuple[tuple[Any, bool], ...]
    groups: int
    # Text that whatever matches the expression holds, and whether only that matches.
    required: bytes
    is_literal: bool
    compiled: Any

    @property
    def memory(self) -> int:
        """The most that RE2 may use for it."""
        programs = [self.compiled, *(condition for condition, _ in self.conditions)]
        return sum(each.options.max_mem for each in programs if each)

    def captures(self, name: bytes) -> tuple[bytes, ...]:
        found = self.compiled.fullmatch(name) if self.groups else None
        return (name, *(found.groups(b"") if found else ()))

    def common_prefix(self) -> tuple[bytes, bool]:
        """What every match starts with, and whether that is the only match."""
        if self.negated:
            return b"", False
        if self.is_literal:
            return self.required, True
        try:
            lowest, highest = self.compiled.possiblematchrange(1100)
        except re2.error:
            return b"", False
        shared = itertools.takewhile(
            lambda pair: pair[0] == pair[1], zip(lowest, highest, strict=False)
        )
        return bytes(low for low, _ in shared), lowest == highest


def parse_pattern(text: str, pcre: bool, memory: int = _LARGEST_SHARE) -> Pattern:
    """Raises ValueError with the cause."""
    negated = text.startswith("!")
    body = text[negated:]
    main, conditions = _read_pcre(body, memory) if pcre else (gnu_regex.translate(body), ())
    compiled = None if main.is_literal else _compile(main.expression, memory)
    groups = compiled.groups if compiled and not negated else 0
    return Pattern(
        text, negated, main.expression, conditions, groups, main.required, main.is_literal, compiled
    )


def _read_pcre(pattern: str, memory: int) -> tuple[Translation, tuple[tuple[Any, bool], ...]]:
    if _PLAIN.fullmatch(pattern):
        return Translation(pattern, pattern.encode(), is_literal=True), ()
    try:
        expression, conditions = _split_look_aheads(pattern)
        _compile(expression, memory)
        compiled = tuple((_compile(each, memory), wanted) for each, wanted in conditions)
    except ValueError as error:
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(re.error, RecursionError, OverflowError),
        ):
            re.compile(pattern)
            raise UnsupportedError(str(error)) from None
        raise
    return Translation(expression, b"", is_literal=False), compiled


def _split_look_aheads(pattern: str) -> tuple[str, tuple[tuple[str, bool], ...]]:
    """RE2 has no look-ahead, but one at a fixed place is just a second pattern."""
    conditions = []
    while found := _LOOK_AHEAD.match(pattern):
        depth, end = 1, None
        for token in _PCRE_TOKEN.finditer(pattern, found.end()):
            depth += (token[0] == "(") - (token[0] == ")")
            if end is None and depth == 0:
                end = token.start()
            elif end is None and token[0] == "(" and not pattern.startswith("?", token.end()):
                raise ValueError("a look-ahead has a group that captures; write it as (?:...)")
            elif end is not None and depth == 0 and token[0] == "|":
                raise ValueError("a | after a look-ahead is not supported; use two lines")
        if end is None:
            raise ValueError("a look-ahead is never closed")
        conditions.append(
            (f"{found[1]}(?:{pattern[found.end() : end]}){_ANYTHING}", found[2] == "=")
        )
        pattern = found[1] + pattern[end + 1 :]
    return pattern, tuple(conditions)


class _Shard:
    """Some expressions, each with its number, as one RE2 set."""

    def __init__(self, members: Sequence[tuple[int, bytes, Any]], memory: int) -> None:
        self._members = members
        self._set = re2.Set.FullMatchSet(_options(memory))
        # RE2 reports that it ran out of memory as no match. With this, that cannot be the truth.
        self._set.Add(_ANYTHING.encode())
        for _, _, compiled in members:
            self._set.Add(compiled.pattern)
        try:
            self._set.Compile()
        except re2.error:
            self._set = None

    def matching(self, name: bytes) -> list[int]:
        if self._set and len(name) <= _LONG_NAME and (hits := self._set.Match(name)):
            return [self._members[hit - 1][0] for hit in hits if hit] if len(hits) > 1 else []
        return [
            number
            for number, required, compiled in self._members
            if required in name and compiled.fullmatch(name)
        ]


class Matcher:
    """Looks literal names up in a table, and tries the other patterns in a few RE2 sets."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        # Each pattern's own expression has its index. Conditions are numbered after them.
        self._count = len(patterns)
        self._literals: dict[bytes, list[int]] = {}
        self._special: dict[int, tuple[bool, list[tuple[int, bool]]]] = {}
        members, numbers = [], itertools.count(len(patterns))
        for index, pattern in enumerate(patterns):
            if pattern.is_literal:
                self._literals.setdefault(pattern.required, []).append(index)
            else:
                members.append((index, pattern.required, pattern.compiled))
            if pattern.negated or pattern.conditions:
                tests = [(index, True)]
                for (compiled, wanted), number in zip(pattern.conditions, numbers, strict=False):
                    tests.append((number, wanted))
                    members.append((number, b"", compiled))
                self._special[index] = pattern.negated, tests
        starts = range(0, len(members), _SET_SIZE)
        memory = min(_SET_MEMORY, _ALL_SETS_MEMORY // max(len(starts), 1))
        self._shards = [_Shard(members[start : start + _SET_SIZE], memory) for start in starts]

    def matching(self, name: bytes) -> list[int]:
        """The indices of the patterns that match, in order."""
        hits = [*self._literals[name]] if name in self._literals else []
        for shard in self._shards:
            hits += shard.matching(name)
        if self._special:
            found = set(hits)
            hits = [index for index in hits if index < self._count and index not in self._special]
            for index, (negated, tests) in self._special.items():
                if all((test in found) == wanted for test, wanted in tests) != negated:
                    hits.append(index)
        hits.sort()
        return hits
