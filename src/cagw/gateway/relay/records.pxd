cimport cython

cdef long long _REQUEST_BYTES, _SERVER_BYTES, _MOST_RECKONED

cdef dict _NO_REQUESTS

@cython.final
cdef class SmallDict:
    cdef object _key, _value
    cdef dict _items

    cpdef get(self, key)

cdef class RequestRecord

cdef class RouteRecord:
    cdef public object queue, last
    cdef public dict reads, aside
    cdef public tuple others
    cdef public bint is_switching, unconfirmed
    cdef public double most_bytes, moved_at
    cdef public long long awaited_bytes, fences, submitted, last_write, taken, last_cut_sid

    cpdef bint is_clear_to(self, circuit)
    cpdef long long number(self, bint is_ordered, double now)
    cpdef note_start(self, double now)
    cpdef await_reply(self, RequestRecord read)
    cpdef drop_read(self, RequestRecord read, double now)
    cpdef note_answer(self, long long place)

cdef class PvRecord:
    cdef public object sid
    cdef public unsigned int elements, cid, search_id, last_token
    cdef public int open_puts
    cdef public unsigned short dtype
    cdef public char is_own, rights

cdef class ChannelRecord:
    cdef public object client, permit, circuit
    cdef public PvRecord pv
    cdef public RouteRecord route
    cdef public dict requests
    cdef public unsigned int cid, sid, token, write_id
    cdef public bint open

cdef class RequestRecord:
    cdef public ChannelRecord channel
    cdef object _header
    cdef public unsigned int dtype, elements, number
    cdef public object value, put_log, sent_on, ioid
    cdef public bint finished, is_plain
    cdef public long long place, size, reply_size
    cdef public double asked_at

    cpdef begin(self, ChannelRecord channel, header, long long reply_bytes, value)
    @cython.locals(requests=dict)
    cpdef end(self)

cdef class FeedRecord:
    cdef public object first_client
    cdef public unsigned int first_number
    cdef public bint is_primed
    cdef public tuple more_clients
    cdef public bytes more_numbers

    cpdef unlist(self)
