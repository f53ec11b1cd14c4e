"""The lab's client. It monitors PVs with libca, searches every 5 ms, and prints what it sees.

Arguments: its own address, then the PVs. It searches where EPICS_CA_ADDR_LIST says.
"""

import contextlib
import itertools
import json
import os
import select
import socket
import sys
from collections import deque
from functools import partial
from time import monotonic
from typing import Any

from cagw.ca import dbr, wire
from cagw.ca.addresses import parse_address_list
from cagw.ca.wire import Command
from cagw.lab.clients.libca import Libca

SEARCH_PERIOD = 0.005
_SEARCHES_PER_LINE = 10

_seen: deque[list[Any]] = deque()


def _monitor(names: list[str]) -> Libca:
    def on_value(index: int, value: bytes) -> None:
        _seen.append(["update", monotonic(), index])

    libca = Libca(lambda _: _seen.append(["disconnect", monotonic()]))
    for index, name in enumerate(names):
        libca.monitor(libca.open(name), dbr.DOUBLE, partial(on_value, index))
    libca.flush()
    return libca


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
    _kept = _monitor(sys.argv[2:])
    _search(sys.argv[1], sys.argv[2].encode())
