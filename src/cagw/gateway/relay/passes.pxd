cimport cython

cdef double _PASS_SECONDS, _SECONDS_PER_SOCKET, _LONGEST_PASS_SECONDS, _HASTE_SECONDS
cdef double _CHECK_SECONDS, _WORTH_A_LINE, _NEVER

cdef class Passes:
    cdef public object meters, buffer, after_input, chores, epoll
    cdef public list dirty
    cdef public tuple before_flush
    cdef public double now, deadline, longest_hold, served_at
    cdef public bint is_interrupted
    cdef public int prompt_steps
    cdef object _urgent_epoll, _soon
    cdef dict _watched, _ready, _unfinished, _favoured
    cdef double _gather_seconds, _hurried_at, _checked_at
    cdef int _interrupter
    cdef bint _is_busy

    cpdef hurry(self)
    cpdef bint has_work(self)
    @cython.locals(now=double, end=double)
    cpdef make_passes(self, double until, double quiet_seconds)
    cpdef bint make_pass(self, double patience)
    @cython.locals(streams=list)
    cpdef finish_pass(self)
    @cython.locals(seconds=double)
    cpdef note_hold(self, culprit)
    @cython.locals(seconds=double)
    cdef _set_deadline(self, double now)
    @cython.locals(watched=tuple)
    cdef _serve(self, dict turns, double now)
    cdef _do_chores(self)
