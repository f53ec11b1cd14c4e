"""The CALC language of EPICS."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from cagw.policy.calc_operations import (
    BINARY,
    CONSTANTS,
    OF_MANY,
    OF_TWO,
    UNARY,
    Operation,
    signed,
)

VARIABLES = "ABCDEFGHIJKLMNOPQRSTU"
MAX_NESTING = 79
MAX_LENGTH = 4096

_VAL = len(VARIABLES)
_PRECEDENCE = {name: level for level, names in enumerate(BINARY) for name in names}


def _any_of(names: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))


# Words need no space between them, so what may come next decides how the text is split.
_OPERAND = re.compile(
    r"\s*(0X[0-9A-F]+|(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?|INF(?:INITY)?|NAN(?:\(\w*\))?|"
    + _any_of([*VARIABLES, "VAL", "(", *CONSTANTS, *UNARY, *OF_TWO, *OF_MANY])
    + ")",
    re.ASCII,
)
_OPERATOR = re.compile(rf"\s*({_any_of([*_PRECEDENCE, *'?:;,)', ':='])}|$)", re.ASCII)
_ASSIGNMENT = re.compile(rf"\s*([{VARIABLES}])\s*:=", re.ASCII)

# Works on the variables, VAL last, and a stack. A flat program needs no recursion to run.
Step = Callable[[list[float], list[float]], None]


@dataclass(frozen=True, slots=True)
class Calc:
    text: str
    inputs: frozenset[int]
    assigns: bool
    steps: tuple[Step, ...]

    def evaluate(self, variables: Sequence[float], previous: float = 0.0) -> float:
        memory, stack = [*variables, previous], list[float]()
        for step in self.steps:
            step(memory, stack)
        return stack[0]


def parse_calc(text: str) -> Calc:
    """Raises ValueError with the cause."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is over {MAX_LENGTH} characters")
    parser = _Parser(text)
    parser.program()
    return Calc(text, frozenset(parser.inputs), bool(parser.stores), tuple(parser.steps))


class _Parser:
    """Recursive descent. It adds `steps` in postfix order, and each expression leaves one value."""

    def __init__(self, text: str) -> None:
        self.steps: list[Step] = []
        self.inputs: set[int] = set()
        self.stores: set[int] = set()
        self._text = text.encode("ascii", "replace").upper().decode()
        self._position = 0
        self._nesting = 0

    def program(self) -> None:
        results = 0
        while True:
            if target := _ASSIGNMENT.match(self._text, self._position):
                self._position = target.end()
            self._expression()
            if target:
                self._store(VARIABLES.index(target[1]))
            else:
                results += 1
            if not self._accept(";"):
                break
        self._expect("")
        if results != 1:
            raise ValueError(f"it has {results} results, not one")

    def _expression(self) -> None:
        self._enter()
        self._binary(0)
        if self._accept("?"):
            self._expression()
            self._expect(":")
            self._expression()
            self._apply(lambda test, if_true, if_false: if_true if test else if_false, 3)
        self._nesting -= 1

    def _binary(self, loosest: int) -> None:
        self._operand()
        while (level := _PRECEDENCE.get(name := self._peek(), -1)) >= loosest:
            self._accept(name)
            self._binary(level + 1)
            self._apply(BINARY[level][name], 2)

    def _operand(self) -> None:
        found = _OPERAND.match(self._text, self._position)
        if found is None:
            raise self._error("a value")
        self._position, word = found.end(), found[1]
        if word == "(":
            self._expression()
            self._expect(")")
        elif word in UNARY:
            self._enter()
            self._operand()
            self._nesting -= 1
            self._apply(UNARY[word], 1)
        elif word in OF_TWO or word in OF_MANY:
            count = self._arguments()
            if word in OF_TWO and count != 2:
                raise ValueError(f"{word} takes two arguments")
            self._apply((OF_TWO | OF_MANY)[word], count)
        elif word in CONSTANTS:
            self._apply(CONSTANTS[word], 0)
        elif word == "VAL" or (len(word) == 1 and word in VARIABLES):
            self._fetch(_VAL if word == "VAL" else VARIABLES.index(word))
        else:
            number = _number(word)
            self._apply(lambda: number, 0)

    def _arguments(self) -> int:
        opening = _OPERAND.match(self._text, self._position)
        if opening is None or opening[1] != "(":
            raise self._error("(")
        self._position, count = opening.end(), 1
        self._expression()
        while self._accept(","):
            self._expression()
            count += 1
        self._expect(")")
        return count

    def _apply(self, operation: Operation, count: int) -> None:
        def step(_memory: list[float], stack: list[float]) -> None:
            first = len(stack) - count
            stack[first:] = [float(operation(*stack[first:]))]

        self.steps.append(step)

    def _fetch(self, index: int) -> None:
        if index != _VAL and index not in self.stores:
            self.inputs.add(index)
        self.steps.append(lambda memory, stack: stack.append(memory[index]))

    def _store(self, index: int) -> None:
        self.stores.add(index)
        self.steps.append(lambda memory, stack: memory.__setitem__(index, stack.pop()))

    def _enter(self) -> None:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise ValueError(f"it nests more than {MAX_NESTING} deep")

    def _peek(self) -> str:
        found = _OPERATOR.match(self._text, self._position)
        if found is None:
            raise self._error("an operator")
        return found[1]

    def _accept(self, name: str) -> bool:
        if self._peek() != name:
            return False
        self._position = self._text.index(name, self._position) + len(name)
        return True

    def _expect(self, name: str) -> None:
        if not self._accept(name):
            raise self._error(name or "the end")

    def _error(self, wanted: str) -> ValueError:
        rest = self._text[self._position :].strip()
        return ValueError(f"expected {wanted} and found {f'{rest[:20]!a}' if rest else 'the end'}")


def _number(word: str) -> float:
    if word.startswith(("INF", "NAN")):
        return float(word[:3])
    if word.startswith("0X"):
        if int(word, 16) >= 2**32:
            raise ValueError(f"{word} has more than 32 bits")
        return signed(int(word, 16))
    number = float(word)
    is_zero = not word.partition("E")[0].strip("0.")
    if math.isinf(number) or (number < sys.float_info.min and not is_zero):
        raise ValueError(f"{word} is out of range")
    return number
