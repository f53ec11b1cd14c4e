"""The C code that the policy must agree with: glibc's regex, and CALC and asLib of EPICS."""

import ctypes
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_uint, c_ulong, c_void_p

from epicscorelibs.path import get_lib

libc = ctypes.CDLL("libc.so.6")
libc.re_compile_pattern.restype = c_char_p
com = ctypes.CDLL(get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
com.eltc(0)


class Registers(ctypes.Structure):
    _fields_ = (("count", c_uint), ("start", POINTER(c_int)), ("end", POINTER(c_int)))


class GnuRegex:
    def __init__(self, pattern):
        self._buffer = ctypes.create_string_buffer(256)
        self.error = libc.re_compile_pattern(pattern, ctypes.c_size_t(len(pattern)), self._buffer)

    def captures(self, name, groups):
        """None unless the whole name matches, which is the C++ gateway's test."""
        libc.re_set_registers(self._buffer, byref(found := Registers()), 0, None, None)
        if libc.re_match(self._buffer, name, len(name), 0, byref(found)) != len(name):
            return None
        return tuple(name[max(found.start[n], 0) : max(found.end[n], 0)] for n in range(groups + 1))


def c_calc(text, variables, previous):
    """None if the text is refused."""
    code = ctypes.create_string_buffer(len(text) * 10 + 16)
    result = c_double(previous)
    if com.postfix(text.encode(), code, byref(ctypes.c_short())):
        return None
    return (
        None if com.calcPerform((c_double * 21)(*variables), byref(result), code) else result.value
    )


def _fields(*kinds):
    return type(
        "Struct", (ctypes.Structure,), {"_fields_": [(f"f{n}", k) for n, k in enumerate(kinds)]}
    )


_NODE = c_void_p * 2
_LIST = _fields(_NODE, c_int)
_GROUP = _fields(_NODE, c_char_p, _LIST, _LIST, _LIST, POINTER(c_double), c_ulong, c_ulong)
_MEMBER = _fields(_NODE, POINTER(_GROUP))
_CLIENT = _fields(_NODE, *[c_void_p] * 5, c_int, c_int, c_int)


def as_load(text):
    return com.asInitMem(text.encode(), None) == 0


def as_rights(group, level, user, host, inputs):
    """`inputs` maps a variable's index to its value, or to None if it is bad."""
    member, client = POINTER(_MEMBER)(), POINTER(_CLIENT)()
    names = [ctypes.create_string_buffer(text.encode()) for text in (group, user, host)]
    assert com.asAddMember(byref(member), names[0]) == 0
    asg = member.contents.f1
    asg.contents.f6 = sum(1 << index for index, value in inputs.items() if value is None)
    asg.contents.f7 = sum(1 << index for index in inputs)
    for index, value in inputs.items():
        asg.contents.f5[index] = value or 0
    com.asComputeAsg(asg)
    assert com.asAddClient(byref(client), member, level, names[1], names[2]) == 0
    rights = client.contents.f7, bool(client.contents.f8)
    com.asRemoveClient(byref(client))
    com.asRemoveMember(byref(member))
    return rights
