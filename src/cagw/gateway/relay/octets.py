"""Reads and writes big-endian fields in place.

This module is not compiled. Compiled modules use the C functions of the same names in `octets.pxd`,
which is the only code that touches memory through a pointer. Both raise rather than pass a bound.
"""

import struct

_U32 = struct.Struct(">I")


def u16(data: bytes, at: int) -> int:
    return data[at] << 8 | data[at + 1]


def u32(data: bytes, at: int) -> int:
    number: int = _U32.unpack_from(data, at)[0]
    return number


def text(data: bytes, start: int, end: int) -> bytes:
    """Up to the first zero in the range."""
    return data[start:end].partition(b"\0")[0]


def set32(out: bytearray, at: int, number: int) -> None:
    _U32.pack_into(out, at, number)


def append(out: bytearray, data: bytes, start: int, end: int) -> None:
    if not 0 <= start <= end <= len(data):
        raise IndexError("the range is outside the data")
    out += data[start:end]
