"""Prints what libca gives for every DBR type of each named PV, read and monitored."""

import ctypes
import json
import sys
import threading

from epicscorelibs.path import get_lib

from cagw.lab.libca import Event

ctypes.CDLL(get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
ca = ctypes.CDLL(get_lib("ca"))
OFFSET = (ctypes.c_ushort * 39).in_dll(ca, "dbr_value_offset")
SIZE = (ctypes.c_ushort * 39).in_dll(ca, "dbr_value_size")


arrived = threading.Semaphore(0)
events = []


@ctypes.CFUNCTYPE(None, Event)
def on_event(event):
    size = OFFSET[event.dtype] + event.count * SIZE[event.dtype] if event.data else 0
    events.append(
        [event.status, event.count, ctypes.string_at(event.data, size).hex() if size else ""]
    )
    arrived.release()


def outcome(status):
    ca.ca_flush_io()
    assert status == 1 and arrived.acquire(timeout=20), status
    return events.pop()


ca.ca_context_create(1)
results = {}
for name in sys.argv[1:]:
    channel = ctypes.c_void_p()
    ca.ca_create_channel(name.encode(), None, None, 0, ctypes.byref(channel))
    assert ca.ca_pend_io(ctypes.c_double(20)) == 1, name
    native = ca.ca_element_count(channel)
    for dtype in range(39):
        for count in sorted({0, 1, native}):
            arguments = ctypes.c_long(dtype), ctypes.c_ulong(count), channel
            read = outcome(ca.ca_array_get_callback(*arguments, on_event, None))
            results[f"{name} {dtype} {count} read"] = read
            # libca drops an event without a payload, such as an empty array of a plain type.
            if read[2] or (count and read[0] != 1):
                subscription = ctypes.c_void_p()
                status = ca.ca_create_subscription(
                    *arguments, ctypes.c_long(5), on_event, None, ctypes.byref(subscription)
                )
                results[f"{name} {dtype} {count} monitor"] = outcome(status)
                ca.ca_clear_subscription(subscription)
print(json.dumps(results))
print("finished")
