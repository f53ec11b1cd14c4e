"""Runs a command for which setsockopt(TCP_REPAIR) fails, as it does on a kernel without it."""

import ctypes
import errno
import os
import platform
import struct
import sys

SETSOCKOPT = {"x86_64": 54, "aarch64": 208}[platform.machine()]
LOAD, IF_EQUAL, RETURN = 0x20, 0x15, 0x06
PROGRAM = [
    (LOAD, 0, 0, 0),
    (IF_EQUAL, 0, 5, SETSOCKOPT),
    (LOAD, 0, 0, 24),
    (IF_EQUAL, 0, 3, 6),
    (LOAD, 0, 0, 32),
    (IF_EQUAL, 0, 1, 19),
    (RETURN, 0, 0, 0x50000 | errno.ENOPROTOOPT),
    (RETURN, 0, 0, 0x7FFF0000),
]

code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in PROGRAM))
seccomp_filter = struct.pack("HP", len(PROGRAM), ctypes.addressof(code))
assert ctypes.CDLL(None).prctl(22, ctypes.c_ulong(2), seccomp_filter) == 0
os.execv(sys.argv[1], sys.argv[1:])
