r"""Rewrites a GNU regular expression for RE2, which matches in linear time.

The dialect is what glibc's `re_compile_pattern` reads by default: `\( \) \|` and `* + ?` are
operators, braces are literal, and `[:alpha:]` means nothing inside a set.
"""

import re
from dataclasses import dataclass, field
from itertools import groupby

MAX_NESTING = 50

_ANCHORS = {"`": r"\A", "'": r"\z", "b": r"\b", "B": r"\B"}
_CLASSES = {"w": r"\w", "W": r"\W", "s": r"[\t-\r ]", "S": r"[^\t-\r ]"}
_WORD_FOLLOWS = re.compile(r"\w(?!\+*[*?])", re.ASCII)
_WORD = re.compile(r"\w", re.ASCII)


@dataclass(slots=True)
class _Group:
    branches: list[list[str]] = field(default_factory=lambda: [[]])

    def __str__(self) -> str:
        return "|".join("".join(branch) for branch in self.branches)


class UnsupportedError(ValueError):
    """The C++ gateway would take the pattern, and it cannot be matched in linear time."""


@dataclass(frozen=True, slots=True)
class Translation:
    expression: str
    # Text that every match holds, and whether that is the only match.
    required: bytes
    is_literal: bool


def translate(pattern: str) -> Translation:
    """Raises ValueError with the cause."""
    groups = [_Group()]
    position = 0
    # An operator with nothing before it to repeat is an ordinary character.
    repeatable = False
    while position < len(pattern):
        character = pattern[position]
        position += 1
        branch = groups[-1].branches[-1]
        was_repeatable, repeatable = repeatable, True
        if character in "*+?" and was_repeatable:
            branch[-1] = f"(?:{branch[-1]}){character}"
        elif character == ".":
            branch.append(".")
        elif character == "[":
            members, position = _read_set(pattern, position)
            branch.append(_as_set(members))
        elif character == "^" and not branch:
            branch.append(r"\A")
            repeatable = False
        elif character == "$" and pattern[position : position + 2] in ("", r"\|", r"\)"):
            branch.append(r"\z")
            repeatable = False
        elif character == "\\":
            repeatable = _read_escape(pattern, position, groups)
            position += 1
        else:
            branch.append(_literal(character))
    if len(groups) > 1:
        raise ValueError(r"a \( is never closed")
    top, *alternatives = groups[0].branches
    runs = [
        b"".join(map(_BYTES.__getitem__, run))
        for plain, run in groupby(top, _BYTES.__contains__)
        if plain
    ]
    required = b"" if alternatives else max(runs, key=len, default=b"")
    return Translation(str(groups[0]), required, len(required) == len(top) > 0)


def _read_escape(pattern: str, position: int, groups: list[_Group]) -> bool:
    """Returns whether what it added can be repeated."""
    if position == len(pattern):
        raise ValueError("it ends in a backslash")
    character, branch = pattern[position], groups[-1].branches[-1]
    match character:
        case "(":
            if len(groups) > MAX_NESTING:
                raise UnsupportedError(f"groups nest more than {MAX_NESTING} deep")
            groups.append(_Group())
            return False
        case ")":
            if len(groups) == 1:
                raise ValueError(r"a \) closes nothing")
            closed = groups.pop()
            groups[-1].branches[-1].append(f"({closed})")
            return True
        case "|":
            groups[-1].branches.append([])
            return False
        case "<" | ">":
            _check_word_edge(pattern, position, branch)
            branch.append(r"\b")
            return False
        case _ if character in _ANCHORS:
            branch.append(_ANCHORS[character])
            return False
        case _ if character in "123456789":
            raise UnsupportedError(
                rf"the back-reference \{character} is not supported, as it could make matching slow"
            )
    branch.append(_CLASSES.get(character) or _literal(character))
    return True


def _check_word_edge(pattern: str, position: int, branch: list[str]) -> None:
    """RE2 has only a boundary, so the pattern must show which side the word is on."""
    if pattern[position] == "<":
        plain = position == 1 or bool(_WORD_FOLLOWS.match(pattern, position + 1))
    else:
        plain = position == len(pattern) - 1 or bool(branch and _WORD.fullmatch(branch[-1]))
    if not plain:
        raise UnsupportedError(
            rf"\{pattern[position]} is supported at an end of the pattern or beside a letter; "
            r"use \b"
        )


def _read_set(pattern: str, position: int) -> tuple[set[int], int]:
    negated = pattern.startswith("^", position)
    position += negated
    first = position
    members: set[int] = set()
    while position == first or not pattern.startswith("]", position):
        if position > first and pattern.startswith("-", position) and _is_range(pattern, position):
            raise ValueError("a - in a set is neither first, last nor in a range; put it last")
        low, may_range, position = _read_member(pattern, position)
        high = low
        if may_range and pattern.startswith("-", position) and _is_range(pattern, position):
            high, may_range, position = _read_member(pattern, position + 1)
            if not may_range:
                raise ValueError("a range ends in [=...=]")
        members.update(range(low, high + 1))
    return set(range(256)) - members if negated else members, position + 1


def _is_range(pattern: str, dash: int) -> bool:
    return not pattern.startswith("]", dash + 1)


def _read_member(pattern: str, position: int) -> tuple[int, bool, int]:
    """A character, whether a range may use it, and where it ends."""
    if position >= len(pattern):
        raise ValueError("a [ is never closed")
    if not pattern.startswith(("[.", "[="), position):
        return ord(pattern[position]), True, position + 1
    mark = pattern[position + 1]
    if pattern.find(mark + "]", position + 2) != position + 3:
        raise ValueError(f"[{mark} in a set must enclose one character")
    return ord(pattern[position + 2]), mark == ".", position + 5


def _as_set(members: set[int]) -> str:
    ranges = "".join(
        rf"\x{low:02x}-\x{next(high for high in range(low, 256) if high + 1 not in members):02x}"
        for low in sorted(members)
        if low - 1 not in members
    )
    return f"[{ranges}]" if ranges else r"[^\x00-\xff]"


def _literal(character: str) -> str:
    return character if _WORD.match(character) else rf"\x{ord(character):02x}"


_BYTES = {_literal(chr(code)): bytes([code]) for code in range(256)}
