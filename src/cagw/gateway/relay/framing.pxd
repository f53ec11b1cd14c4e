cimport cython

from cagw.gateway.relay.octets cimport append, u16, u32
from cagw.gateway.relay.passes cimport Passes

cdef long long _SMALL_PAYLOAD, _EXTENDED, _FLOOD_BYTES, _READABLE, _WRITABLE
cdef object _NO_SIGNAL, _new_tuple, _Header

cdef class Framer:
    cdef public Passes pump
    cdef public object sock
    cdef public bint closed, stalled, congested, is_queueing, is_behind
    cdef public long long received, written, large_filled, large_head, to_skip, skipped_length
    cdef public double heard_at
    cdef public bytearray pending
    cdef public bytes input
    cdef public tuple large
    cdef bint _is_shared
    cdef object _buffer, _receive, _send

    cdef Py_ssize_t take_shortcut(self, bytes data, Py_ssize_t position) except -1
    cpdef send(self, data)
    @cython.locals(at=Py_ssize_t)
    cdef Py_ssize_t copy(self, bytes data, Py_ssize_t start, Py_ssize_t end) except -2
    @cython.locals(was_behind=bint)
    cpdef on_ready(self, int events)
    cpdef parse(self, bytes data)
    @cython.locals(size=Py_ssize_t)
    cdef _read(self)
    @cython.locals(
        position=Py_ssize_t, length=Py_ssize_t, start=Py_ssize_t, size=cython.longlong,
        elements=cython.longlong,
    )
    cdef Py_ssize_t _dispatch(self, bytes data) except -1
    @cython.locals(skipped=Py_ssize_t)
    cdef Py_ssize_t _skip(self, bytes data, Py_ssize_t start) except -1

cdef header_at(bytes data, Py_ssize_t at, long long size, long long elements)
