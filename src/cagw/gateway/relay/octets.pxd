# The C forms of the functions in octets.py. Each checks its range before it uses a pointer.
from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from cpython.bytes cimport PyBytes_AS_STRING
from libc.string cimport memchr, memcpy

ctypedef unsigned char octet

cdef inline int _check(Py_ssize_t start, Py_ssize_t end, Py_ssize_t length) except -1:
    if not 0 <= start <= end <= length:
        raise IndexError("the range is outside the data")
    return 0

cdef inline Py_ssize_t u16(bytes data, Py_ssize_t at) except -1:
    _check(at, at + 2, len(data))
    cdef octet *field = <octet *>PyBytes_AS_STRING(data) + at
    return field[0] << 8 | field[1]

cdef inline long long u32(bytes data, Py_ssize_t at) except -1:
    _check(at, at + 4, len(data))
    cdef octet *field = <octet *>PyBytes_AS_STRING(data) + at
    return <long long>field[0] << 24 | field[1] << 16 | field[2] << 8 | field[3]

cdef inline bytes text(bytes data, Py_ssize_t start, Py_ssize_t end):
    _check(start, end, len(data))
    cdef char *first = PyBytes_AS_STRING(data) + start
    cdef char *zero = <char *>memchr(first, 0, end - start)
    return first[: zero - first if zero else end - start]

cdef inline int set32(bytearray out, Py_ssize_t at, unsigned int number) except -1:
    _check(at, at + 4, len(out))
    cdef octet *field = <octet *>PyByteArray_AS_STRING(out) + at
    field[0] = <octet>(number >> 24)
    field[1] = <octet>(number >> 16)
    field[2] = <octet>(number >> 8)
    field[3] = <octet>number
    return 0

cdef inline int append(bytearray out, bytes data, Py_ssize_t start, Py_ssize_t end) except -1:
    _check(start, end, len(data))
    cdef Py_ssize_t filled = len(out)
    if PyByteArray_Resize(out, filled + end - start) < 0:
        raise MemoryError()
    memcpy(PyByteArray_AS_STRING(out) + filled, PyBytes_AS_STRING(data) + start, end - start)
    return 0
