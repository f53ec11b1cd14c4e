cimport cython

from cagw.gateway.relay.framing cimport Framer
from cagw.gateway.relay.octets cimport set32, text, u16, u32
from cagw.gateway.relay.records cimport ChannelRecord, FeedRecord, RequestRecord, RouteRecord

ctypedef Py_ssize_t index
ctypedef long long wide

cdef long _EVENT_ADD, _READ_NOTIFY, _WRITE, _READ_ACCESS, _WRITE_ACCESS, _SMALL_PAYLOAD
cdef long _COUNT_ZERO_VERSION, _TYPE_COUNT, _STRING, _REQUEST_BYTES, _UNUSUAL_SIZE
cdef long _COPIED_BYTES, _COPIES, _BYTES_PER_RUN, _READ_WINDOW, _STRING_BYTES
cdef wide _LAST_ID
cdef tuple _VALUE_OFFSET, _VALUE_SIZE
cdef bytes _ZEROS

cdef class ClientEnd

cdef class IocEnd(Framer):
    cdef public object meters
    cdef public wide version
    cdef public dict subscriptions, requests
    cdef public wide last_id

    @cython.locals(number=wide)
    cpdef new_id(self, in_use)
    cpdef await_answer(self, RequestRecord request)
    @cython.locals(
        first=index, last=index, end=index, command=index, size=index, taps=index, events=index,
        posts=index, replies=index, copied=wide,
    )
    cdef index take_shortcut(self, bytes data, index position) except -1
    @cython.locals(feed=FeedRecord, more=tuple, numbers=bytes, place=index, all_flow=bint)
    cdef index _relay_event(self, bytes data, index start, index end) except -1
    @cython.locals(
        read=RequestRecord, channel=ChannelRecord, route=RouteRecord, client=ClientEnd, at=index
    )
    cdef bint _relay_reply(self, bytes data, index start, index end) except -1

@cython.locals(at=index)
cdef bint _post(ClientEnd client, unsigned int number, bytes data, index start, index end) except -1

cdef class ClientEnd(Framer):
    cdef public dict channels
    cdef public bint flowing, is_resuming
    cdef public wide borrowed, unread
    cdef public double credit
    cdef object _read_class, _reviewer
    cdef dict _promises

    cpdef repay(self, wide size)
    @cython.locals(
        last=index, end=index, command=index, size=index, is_allowed=bint, channel=ChannelRecord,
        circuit=IocEnd, written_on=IocEnd,
    )
    cdef index take_shortcut(self, bytes data, index position) except -1
    cdef bint _may_take_shortcut(self) except -1
    @cython.locals(
        route=RouteRecord, dtype=index, elements=index, size=wide, to=index, read=RequestRecord,
        read_class=type,
    )
    cdef bint _read_plainly(
        self, ChannelRecord channel, IocEnd circuit, bytes data, index at
    ) except -1
    @cython.locals(
        route=RouteRecord, dtype=index, elements=index, to=index, is_string=bint, value=bytes
    )
    cdef bint _write_plainly(
        self, ChannelRecord channel, IocEnd circuit, bytes data, index at, index end
    ) except -1

@cython.locals(offset=wide, size=wide)
cdef wide _size_of(index dtype, wide elements) except -1
