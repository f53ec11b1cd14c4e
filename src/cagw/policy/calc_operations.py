"""What the operators and functions of CALC compute: C's arithmetic, which never raises."""

import ctypes
import functools
import math
import operator
import random
from collections.abc import Callable

Operation = Callable[..., float]

_INT_MIN = -(2**31)
# Python is linked against the C maths library, whose answers at the edges are the ones wanted.
_libm = ctypes.CDLL(None)


def _c(name: str, arguments: int = 1) -> Operation:
    function: Operation = ctypes.CFUNCTYPE(*[ctypes.c_double] * (arguments + 1))((name, _libm))
    return function


def signed(bits: int) -> int:
    return (bits - _INT_MIN) % 2**32 + _INT_MIN


def _integer(value: float) -> int:
    """C leaves a value out of range undefined. This is what x86 gives."""
    return int(value) if _INT_MIN - 1 < value < 2**31 else _INT_MIN


def _bits(value: float) -> int:
    if value < 0:
        return _integer(value)
    return signed(int(value)) if value < 2**63 else 0


def _divide(left: float, right: float) -> float:
    return left / right if right else left * math.copysign(math.inf, right)


def _modulo(left: float, right: float) -> float:
    divisor = _integer(right)
    return int(math.fmod(_integer(left), divisor)) if divisor else math.nan


def _bitwise(combine: Callable[[int, int], int]) -> Operation:
    return lambda left, right: signed(combine(_bits(left), _bits(right)))


def _extreme(beats: Callable[[float, float], bool]) -> Operation:
    def keep(later: float, earlier: float) -> float:
        return later if beats(later, earlier) or math.isnan(later) else earlier

    return lambda *values: functools.reduce(keep, reversed(values))


_atan2 = _c("atan2", 2)

CONSTANTS: dict[str, Operation] = {
    "PI": lambda: math.pi,
    "D2R": lambda: math.pi / 180,
    "R2D": lambda: 180 / math.pi,
    "RNDM": random.random,
}
UNARY: dict[str, Operation] = {
    **{
        name: _c(name.lower())
        for name in ("ACOS", "ASIN", "ATAN", "CEIL", "COS", "COSH", "EXP", "FLOOR")
    },
    **{name: _c(name.lower()) for name in ("SIN", "SINH", "SQRT", "TAN", "TANH")},
    "-": operator.neg,
    "!": operator.not_,
    "~": lambda value: ~_bits(value),
    "NOT": lambda value: ~_bits(value),
    "ABS": math.fabs,
    "ISINF": lambda value: math.copysign(1, value) if math.isinf(value) else 0,
    "LN": _c("log"),
    "LOGE": _c("log"),
    "LOG": _c("log10"),
    "NINT": lambda value: _integer(value + 0.5 if value >= 0 else value - 0.5),
    "SQR": _c("sqrt"),
}
OF_TWO: dict[str, Operation] = {
    "ATAN2": lambda x, y: _atan2(y, x),  # EPICS base reverses C's order
    "FMOD": _c("fmod", 2),
}
OF_MANY: dict[str, Operation] = {
    "MAX": _extreme(operator.gt),
    "MIN": _extreme(operator.lt),
    "FINITE": lambda *values: all(map(math.isfinite, values)),
    "ISNAN": lambda *values: any(map(math.isnan, values)),
}
# From the loosest binding to the tightest. All associate to the left, powers too.
BINARY: tuple[dict[str, Operation], ...] = (
    {
        "||": lambda left, right: bool(left or right),
        "|": _bitwise(operator.or_),
        "OR": _bitwise(operator.or_),
        "XOR": _bitwise(operator.xor),
    },
    {
        "&&": lambda left, right: bool(left and right),
        "&": _bitwise(operator.and_),
        "AND": _bitwise(operator.and_),
        "<<": _bitwise(lambda left, right: left << (right & 31)),
        ">>": _bitwise(lambda left, right: left >> (right & 31)),
        ">>>": lambda left, right: _bits(left) % 2**32 >> (_bits(right) & 31),
    },
    {
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
        "=": operator.eq,
        "==": operator.eq,
        "#": operator.ne,
        "!=": operator.ne,
    },
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": _divide, "%": _modulo},
    {"^": _c("pow", 2), "**": _c("pow", 2)},
)
