"""Prints what libca gives for every DBR type of a PV, read and monitored, a line for each."""

import ctypes
import json
import sys
import threading

from epicscorelibs.path import get_lib

from cagw.lab.clients.libca import Event

ctypes.CDLL(get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
ca = ctypes.CDLL(get_lib("ca"))
OFFSET = (ctypes.c_ushort * 39).in_dll(ca, "dbr_value_offset")
SIZE = (ctypes.c_ushort * 39).in_dll(ca, "dbr_value_size")


arrived = threading.Semaphore(0)
events = {}


@ctypes.CFUNCTYPE(None, Event)
def on_event(event):
    size = OFFSET[event.dtype] + event.count * SIZE[event.dtype] if event.data else 0
    data = ctypes.string_at(event.data, size).hex() if size else ""
    events[event.user] = [event.status, event.count, data]
    arrived.release()


def outcomes(ask, channel, questions):
    """Asks all before it waits: on a busy machine a round trip takes 20 ms."""
    for number, (dtype, count) in enumerate(questions):
        what = ctypes.c_long(dtype), ctypes.c_ulong(count), channel
        assert ask(what, ctypes.c_void_p(number)) == 1, (dtype, count)
    ca.ca_flush_io()
    assert all(arrived.acquire(timeout=15) for _ in questions), sorted(events)
    return {question: events.pop(number) for number, question in enumerate(questions)}


def read(what, number):
    return ca.ca_array_get_callback(*what, on_event, number)


def monitor(what, number):
    return ca.ca_create_subscription(*what, ctypes.c_long(5), on_event, number, None)


ca.ca_context_create(1)
for name in sys.argv[1:]:
    channel = ctypes.c_void_p()
    ca.ca_create_channel(name.encode(), None, None, 0, ctypes.byref(channel))
    assert ca.ca_pend_io(ctypes.c_double(15)) == 1, name
    counts = sorted({0, 1, ca.ca_element_count(channel)})
    reads = outcomes(read, channel, [(dtype, count) for dtype in range(39) for count in counts])
    # libca drops an event without a payload, such as an empty array of a plain type.
    heard = [it for it, (status, _, data) in reads.items() if data or (it[1] and status != 1)]
    results = {
        f"{name} {dtype} {count} {how}": outcome
        for how, found in (("read", reads), ("monitor", outcomes(monitor, channel, heard)))
        for (dtype, count), outcome in found.items()
    }
    print(json.dumps(results), "finished", flush=True)
