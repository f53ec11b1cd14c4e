"""The layouts of the 39 DBR types.

The relay needs their sizes alone; only the gateway's own PVs are ever encoded. The tables stand
here because importing caproto's would load numpy into every worker. A test holds them to libca's.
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
PUT_ACKT: Final = 35
STSACK_STRING: Final = 37
CLASS_NAME: Final = 38
TYPE_COUNT: Final = 39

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
    value: int | str
    time: float
    record_type: str = ""


def encode(scalar: Scalar, dtype: int) -> bytes:
    """One value as any DBR type. Raises ValueError for text that is asked for as a number."""
    metadata = bytearray(VALUE_OFFSET[dtype])
    if dtype in TIME_TYPES:
        seconds, fraction = divmod(max(scalar.time - EPICS_EPOCH, 0), 1)
        metadata[STAMP] = struct.pack(">II", int(seconds), int(fraction * 1e9))
    value = scalar.record_type if dtype == CLASS_NAME else scalar.value
    return bytes(metadata) + _encode_value(value, BASE_TYPE[dtype])


def _encode_value(value: int | str, base: int) -> bytes:
    if base == STRING:
        return str(value).encode()[: STRING_BYTES - 1].ljust(STRING_BYTES, b"\0")
    if base in (FLOAT, DOUBLE):
        return struct.pack(">f" if base == FLOAT else ">d", float(value))
    lowest, highest = _INTEGER_RANGE[base]
    return min(max(int(value), lowest), highest).to_bytes(VALUE_SIZE[base], signed=lowest < 0)
