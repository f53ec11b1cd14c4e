cimport cython

from cagw.gateway.relay.octets cimport text, u16, u32

cdef Py_ssize_t _SEARCH, _VERSION, _LONGEST_NAME

cdef class TallyRecord:
    cdef public long long searches
    cdef public str first_asker
    cdef public dict later_askers
    cdef public object refused_by

cdef class SearchRecord:
    cdef readonly object answers, sock, port, client, search_id, name, sequence

@cython.locals(position=Py_ssize_t, length=Py_ssize_t, command=Py_ssize_t, count=Py_ssize_t)
cpdef scan(bytes datagram)

@cython.locals(position=Py_ssize_t, start=Py_ssize_t, searches=list, tally=TallyRecord)
cpdef list sift(bytes datagram, str host, edition, dict tallies)
