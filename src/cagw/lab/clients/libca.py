"""As much of libca as the lab's clients use. Callbacks come in libca's own threads."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

from cagw.ca import dbr, wire

_PUT, _CONNECTION_UP = 1, 6
_VALUE_BYTES = {dbr.DOUBLE: 8, dbr.CHAR: 1}

OnValue = Callable[[bytes], None]


class _Connection(ctypes.Structure):
    """libca's `connection_handler_args`."""

    _fields_ = (("channel", ctypes.c_void_p), ("operation", ctypes.c_long))


class Event(ctypes.Structure):
    """libca's `event_handler_args`."""

    _fields_ = (
        ("user", ctypes.c_ssize_t),
        ("channel", ctypes.c_void_p),
        ("dtype", ctypes.c_long),
        ("count", ctypes.c_long),
        ("data", ctypes.c_void_p),
        ("status", ctypes.c_int),
    )


class _Complaint(ctypes.Structure):
    """libca's `exception_handler_args`."""

    _fields_ = (
        ("user", ctypes.c_void_p),
        ("channel", ctypes.c_void_p),
        ("dtype", ctypes.c_long),
        ("count", ctypes.c_long),
        ("data", ctypes.c_void_p),
        ("status", ctypes.c_long),
        ("operation", ctypes.c_long),
        ("context", ctypes.c_char_p),
        ("file", ctypes.c_char_p),
        ("line", ctypes.c_uint),
    )


class Libca:
    """One context of libca's, which belongs to the thread that made it. Use it from no other.

    Values are bytes in this host's order. libca keeps only bare pointers to the callbacks, so this
    object must outlive its channels.
    """

    def __init__(self, on_disconnect: Callable[[int], None]) -> None:
        """`on_disconnect` is given the channel's priority."""
        from epicscorelibs.path import get_lib

        ctypes.CDLL(get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
        self._library = ctypes.CDLL(get_lib("ca"))
        self._library.ca_context_create(1)
        self._monitors: list[OnValue] = []
        self._puts: dict[int, Callable[[bool], None]] = {}
        self._last_put, thread = 0, threading.local()
        self._priorities: dict[int | None, int] = {}

        def on_connection(change: _Connection) -> None:
            if change.operation != _CONNECTION_UP:
                on_disconnect(self._priorities[change.channel])

        def on_event(event: Event) -> None:
            if not hasattr(thread, "is_known"):
                # Otherwise Python makes a state for the thread at each call, which is slow.
                thread.is_known = ctypes.pythonapi.PyGILState_Ensure()
            if event.status == wire.Eca.NORMAL:
                size = event.count * _VALUE_BYTES[event.dtype]
                self._monitors[event.user](ctypes.string_at(event.data, size))

        def on_put(event: Event) -> None:
            self._puts.pop(event.user)(event.status == wire.Eca.NORMAL)

        self._on_connection = ctypes.CFUNCTYPE(None, _Connection)(on_connection)
        self._on_event = ctypes.CFUNCTYPE(None, Event)(on_event)
        self._on_put = ctypes.CFUNCTYPE(None, Event)(on_put)

    def hear_failed_writes(self, on_failed: Callable[[], None]) -> None:
        """A put without a callback fails by way of the context's exception handler."""

        def on_complaint(complaint: _Complaint) -> None:
            if complaint.operation == _PUT:
                on_failed()

        self._on_complaint = ctypes.CFUNCTYPE(None, _Complaint)(on_complaint)
        self._library.ca_add_exception_event(self._on_complaint, None)

    def open(self, name: str, priority: int = 0) -> Any:
        """Each priority has circuits of its own."""
        channel = ctypes.c_void_p()
        where = ctypes.byref(channel)
        self._library.ca_create_channel(name.encode(), self._on_connection, None, priority, where)
        self._priorities[channel.value] = priority
        return channel

    def monitor(self, channel: Any, dtype: int, on_value: OnValue) -> None:
        what = ctypes.c_long(dtype), ctypes.c_ulong(0), channel, ctypes.c_long(wire.VALUE_EVENTS)
        self._monitors.append(on_value)
        number = ctypes.c_void_p(len(self._monitors) - 1)
        self._library.ca_create_subscription(*what, self._on_event, number, None)

    def put(
        self, channel: Any, dtype: int, value: bytes, on_done: Callable[[bool], None] | None = None
    ) -> bool:
        """False if it was not sent."""
        what = (
            ctypes.c_long(dtype),
            ctypes.c_ulong(len(value) // _VALUE_BYTES[dtype]),
            channel,
            value,
        )
        if on_done is None:
            status = self._library.ca_array_put(*what)
        else:
            self._last_put += 1
            self._puts[self._last_put] = on_done
            number = ctypes.c_void_p(self._last_put)
            status = self._library.ca_array_put_callback(*what, self._on_put, number)
        self.flush()
        return bool(status == wire.Eca.NORMAL)

    def flush(self) -> None:
        self._library.ca_flush_io()
