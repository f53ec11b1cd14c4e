"""Patterns for PV names, and a matcher that tries a whole list in one linear pass."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import re2

from cagw.policy import gnu_regex

_ANYTHING = "(?s:.*)"
_SET_MEMORY = 64 * 2**20
# Text that a name must start with, then a look-ahead.
_LOOK_AHEAD = re.compile(r"(\^?(?:[\w:-]|\\\W)*)\(\?([=!])", re.ASCII)
_PCRE_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|.", re.DOTALL)


def _options(memory: int = 8 * 2**20) -> Any:
    options = re2.Options()
    options.encoding = re2.Options.Encoding.LATIN1
    options.log_errors = False
    options.max_mem = memory
    return options


@functools.lru_cache(maxsize=4096)
def _compile(expression: str) -> Any:
    try:
        return re2.compile(expression.encode("latin-1"), _options())
    except re2.error as error:
        cause = error.args[0].decode("latin-1") if isinstance(error.args[0], bytes) else error
        raise ValueError(str(cause)) from None


@dataclass(frozen=True, slots=True)
class Pattern:
    """It matches whole names."""

    text: str
    negated: bool
    expression: str
    # Further expressions, each of which a name must match (True) or must not.
    conditions: tuple[tuple[str, bool], ...]
    groups: int

    def captures(self, name: bytes) -> tuple[bytes, ...]:
        found = _compile(self.expression).fullmatch(name) if self.groups else None
        return (name, *(found.groups(b"") if found else ()))

    def common_prefix(self) -> tuple[bytes, bool]:
        """What every match starts with, and whether that is the only match."""
        if self.negated:
            return b"", False
        try:
            lowest, highest = _compile(self.expression).possiblematchrange(1100)
        except re2.error:
            return b"", False
        shared = itertools.takewhile(
            lambda pair: pair[0] == pair[1], zip(lowest, highest, strict=False)
        )
        return bytes(low for low, _ in shared), lowest == highest


def parse_pattern(text: str, pcre: bool) -> Pattern:
    """Raises ValueError with the cause."""
    negated = text.startswith("!")
    body = text[negated:]
    expression, conditions = _split_look_aheads(body) if pcre else (gnu_regex.translate(body), ())
    for condition, _ in conditions:
        _compile(condition)
    groups = _compile(expression).groups
    return Pattern(text, negated, expression, conditions, 0 if negated else groups)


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


class Matcher:
    def __init__(self, patterns: Sequence[Pattern]) -> None:
        # The first `len(patterns)` expressions are the patterns' own.
        self._expressions = [pattern.expression for pattern in patterns]
        self._count = len(patterns)
        self._special: dict[int, tuple[bool, list[tuple[int, bool]]]] = {}
        for index, pattern in enumerate(patterns):
            if pattern.negated or pattern.conditions:
                tests = [(index, True)]
                for expression, wanted in pattern.conditions:
                    tests.append((len(self._expressions), wanted))
                    self._expressions.append(expression)
                self._special[index] = pattern.negated, tests
        # RE2 reports that it ran out of memory as no match. With this, that cannot be the truth.
        self._expressions.append(_ANYTHING)
        self._set = re2.Set.FullMatchSet(_options(_SET_MEMORY))
        for expression in self._expressions:
            self._set.Add(expression.encode("latin-1"))
        try:
            self._set.Compile()
        except re2.error:
            self._set = None

    def matching(self, name: bytes) -> list[int]:
        """The indices of the patterns that match, in order."""
        hits: list[int] = (self._set and self._set.Match(name)) or self._one_by_one(name)
        if not self._special:
            hits.sort()
            hits.pop()
            return hits
        found = set(hits)
        plain = [index for index in hits if index < self._count and index not in self._special]
        return sorted(
            plain
            + [
                index
                for index, (negated, tests) in self._special.items()
                if all((test in found) == wanted for test, wanted in tests) != negated
            ]
        )

    def _one_by_one(self, name: bytes) -> list[int]:
        return [
            index
            for index, expression in enumerate(self._expressions)
            if _compile(expression).fullmatch(name)
        ]
