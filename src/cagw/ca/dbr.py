"""The layouts of the 39 DBR types.

The relay needs their sizes alone. Only the gateway's own PVs are encoded, and only logged writes
decoded. The tables stand here so that a gateway needs no other CA library. Tests compare them with
libca's and with caproto's.
"""

import struct
from dataclasses import dataclass
from typing import Final

STRING: Final = 0
SHORT: Final = 1
FLOAT: Final = 2
ENUM: Final = 3
CHAR: Final = 4
LONG: Final = 5
DOUBLE: Final = 6
STS_DOUBLE: Final = 13
PUT_ACKT: Final = 35
STSACK_STRING: Final = 37
CLASS_NAME: Final = 38
TYPE_COUNT: Final = 39

MINOR_ALARM: Final = 1
MAJOR_ALARM: Final = 2
INVALID_ALARM: Final = 3

STRING_BYTES: Final = 40
TIME_TYPES: Final = range(14, 21)
STAMP: Final = slice(4, 12)
EPICS_EPOCH: Final = 631152000

# fmt: off
VALUE_OFFSET: Final = (
    0, 0, 0, 0, 0, 0, 0,          # plain
    4, 4, 4, 4, 5, 4, 8,          # STS
    12, 14, 12, 14, 15, 12, 16,   # TIME
    4, 24, 40, 422, 19, 36, 64,   # GR
    4, 28, 48, 422, 21, 44, 80,   # CTRL
    0, 0, 8, 0,                   # PUT_ACKT, PUT_ACKS, STSACK_STRING, CLASS_NAME
)
# fmt: on
BASE_TYPE: Final = (*range(7),) * 5 + (ENUM, ENUM, STRING, STRING)
VALUE_SIZE: Final = tuple((40, 2, 4, 2, 1, 4, 8)[base] for base in BASE_TYPE)

_DISPLAY_TYPES = range(21, 35)
_STATE_ALARM = 7
_CODES = ("40s", "h", "f", "H", "B", "i", "d")
_INTEGER_RANGE = {
    SHORT: (-(2**15), 2**15 - 1),
    ENUM: (0, 2**16 - 1),
    CHAR: (0, 255),
    LONG: (-(2**31), 2**31 - 1),
}


def size_of(dtype: int, elements: int) -> int:
    return VALUE_OFFSET[dtype] + elements * VALUE_SIZE[dtype]


@dataclass(frozen=True, slots=True)
class Scalar:
    value: float | str
    time: float = 0.0
    severity: int = 0
    units: str = ""
    precision: int = 0
    # With these, the value is one of them, and its number is its place.
    states: tuple[str, ...] = ()


def encode(scalar: Scalar, dtype: int) -> bytes:
    """One value as any DBR type. Raises ValueError for text that is asked for as a number."""
    base, metadata = BASE_TYPE[dtype], bytearray(VALUE_OFFSET[dtype])
    if metadata:
        struct.pack_into(">HH", metadata, 0, _STATE_ALARM * bool(scalar.severity), scalar.severity)
    if dtype in TIME_TYPES:
        seconds, fraction = divmod(max(scalar.time - EPICS_EPOCH, 0), 1)
        metadata[STAMP] = struct.pack(">II", int(seconds), int(fraction * 1e9))
    elif dtype in _DISPLAY_TYPES and base in (FLOAT, DOUBLE):
        struct.pack_into(">h2x8s", metadata, 4, scalar.precision, scalar.units.encode())
    elif dtype in _DISPLAY_TYPES and base in (SHORT, CHAR, LONG):
        struct.pack_into("8s", metadata, 4, scalar.units.encode())
    elif dtype in _DISPLAY_TYPES and base == ENUM:
        names = [state.encode() for state in scalar.states]
        struct.pack_into(">h" + "26s" * len(names), metadata, 4, len(names), *names)
    value = "gateway" if dtype == CLASS_NAME else scalar.value
    if base == STRING:
        text = value if isinstance(value, str) else f"{value:.{scalar.precision}f}"
        return bytes(metadata) + text.encode()[: STRING_BYTES - 1].ljust(STRING_BYTES, b"\0")
    if scalar.states:
        value = scalar.states.index(str(value))
    if base in _INTEGER_RANGE:
        lowest, highest = _INTEGER_RANGE[base]
        return bytes(metadata) + struct.pack(
            f">{_CODES[base]}", min(max(int(value), lowest), highest)
        )
    return bytes(metadata) + struct.pack(f">{_CODES[base]}", float(value))


def decode(dtype: int, elements: int, payload: bytes | bytearray) -> list[float | bytes]:
    """The first values of a payload, or as many as it has."""
    elements = max(min(elements, (len(payload) - VALUE_OFFSET[dtype]) // VALUE_SIZE[dtype]), 0)
    if not elements:
        return []
    values = struct.unpack_from(
        ">" + _CODES[BASE_TYPE[dtype]] * elements, payload, VALUE_OFFSET[dtype]
    )
    return [each.partition(b"\0")[0] if isinstance(each, bytes) else each for each in values]
