# The C types of hot.py. Slices of the pointers `raw` and `raw_ids` are not checked.
cimport cython

cdef Py_ssize_t _EVENT_ADD, _SEARCH, _VERSION, _LONGEST_NAME, _UNUSUAL_SIZE, _POSTS_PER_RUN
cdef Py_ssize_t _COPIED_BYTES, _COPIES
cdef object _peek

@cython.locals(
    last=Py_ssize_t, events=Py_ssize_t, posts=Py_ssize_t, command=Py_ssize_t, size=Py_ssize_t,
    start=Py_ssize_t, offset=Py_ssize_t, clients=tuple, wire_ids=bytes, pending=list, all_flow=bint,
    raw=cython.p_char, raw_ids=cython.p_char,
)
cpdef relay_events(bytes data, Py_ssize_t position, dict subscriptions, list dirty, meters)

@cython.locals(
    position=Py_ssize_t, length=Py_ssize_t, command=Py_ssize_t, size=Py_ssize_t, start=Py_ssize_t,
    searches=list,
)
cpdef parse_searches(bytes datagram)
