"""The lab's client. It monitors PVs with libca, searches every 5 ms, and prints what it sees.

Arguments: its own address, then the PVs. It searches where EPICS_CA_ADDR_LIST says.
"""

import contextlib
import ctypes
import itertools
import json
import os
import select
import socket
import sys
from collections import deque
from time import monotonic
from typing import Any

from cagw.ca import dbr, wire
from cagw.ca.addresses import parse_address_list
from cagw.ca.wire import Command

SEARCH_PERIOD = 0.005
_SEARCHES_PER_LINE = 10
_CONNECTION_UP = 6


class _Connection(ctypes.Structure):
    _fields_ = (("channel", ctypes.c_void_p), ("operation", ctypes.c_long))


class _Event(ctypes.Structure):
    _fields_ = (
        ("user", ctypes.c_ssize_t),
        ("channel", ctypes.c_void_p),
        ("dtype", ctypes.c_long),
        ("count", ctypes.c_long),
        ("data", ctypes.c_void_p),
        ("status", ctypes.c_int),
    )


_seen: deque[list[Any]] = deque()


def _on_connection(change: _Connection) -> None:
    if change.operation != _CONNECTION_UP:
        _seen.append(["disconnect", monotonic()])


def _on_event(event: _Event) -> None:
    if event.status == wire.Eca.NORMAL:
        _seen.append(["update", monotonic(), event.user])


_ON_CONNECTION = ctypes.CFUNCTYPE(None, _Connection)(_on_connection)
_ON_EVENT = ctypes.CFUNCTYPE(None, _Event)(_on_event)


def _monitor(names: list[str]) -> None:
    from epicscorelibs.path import get_lib

    ctypes.CDLL(get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
    libca = ctypes.CDLL(get_lib("ca"))
    libca.ca_context_create(1)
    for index, name in enumerate(names):
        channel = ctypes.c_void_p()
        libca.ca_create_channel(name.encode(), _ON_CONNECTION, None, 0, ctypes.byref(channel))
        what = (
            ctypes.c_long(dbr.DOUBLE),
            ctypes.c_ulong(1),
            channel,
            ctypes.c_long(wire.VALUE_EVENTS),
        )
        libca.ca_create_subscription(*what, _ON_EVENT, ctypes.c_void_p(index), None)
    libca.ca_flush_io()


def _search(address: str, name: bytes) -> None:
    targets = parse_address_list(os.environ["EPICS_CA_ADDR_LIST"], 0)
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    sock.setblocking(False)
    sock.bind((address, 0))
    version = wire.message(Command.VERSION, 0, wire.MINOR_VERSION)
    for number in itertools.count(1):
        for target in targets:
            with contextlib.suppress(OSError):
                sock.sendto(version + wire.search_request(number, name), target)
        next_search = monotonic() + SEARCH_PERIOD
        while select.select([sock], [], [], max(next_search - monotonic(), 0))[0]:
            datagram, (sender, _) = sock.recvfrom(2048)
            for header, _ in wire.split_datagram(datagram):
                if header.command == Command.SEARCH:
                    named = socket.inet_ntoa(header.p1.to_bytes(4))
                    _seen.append(["reply", monotonic(), sender, named])
        if number % _SEARCHES_PER_LINE == 0:
            print(json.dumps([_seen.popleft() for _ in range(len(_seen))]), flush=True)


if __name__ == "__main__":
    _monitor(sys.argv[2:])
    _search(sys.argv[1], sys.argv[2].encode())
