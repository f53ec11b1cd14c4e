"""Records trapped writes, with the value that each replaced, in a file and at a log server."""

from __future__ import annotations

import errno
import logging
import os
import re
import select
import socket
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cagw.ca import dbr
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Header, Payload
from cagw.gateway.downstream.put_lines import server_line
from cagw.gateway.loop.deadlines import Deadlines
from cagw.gateway.relay.records import RequestRecord
from cagw.system.line_writer import LineWriter, check_writable, open_to_append
from cagw.system.logs import as_word
from cagw.system.socket_queues import Queue, queued

if TYPE_CHECKING:
    from cagw.gateway.downstream.channel import Channel
    from cagw.gateway.upstream.ioc import IocCircuit

log = logging.getLogger(__name__)

SHOWN_ELEMENTS = 10
SHOWN_CHARACTERS = 256
_OLD_VALUE_PATIENCE = 2.0
_QUOTED_NUMBER = re.compile(r'^"([-+.0-9eE]+)"$')
_POLL_MILLISECONDS = 5


class PutLog:
    """Each trapped write gives one line in each log, with "?" if the old value does not come."""

    def __init__(self, path: Path | None, server: Address | None, most_lines: int) -> None:
        self.file = self.server = None
        if path:
            check_writable("-putlog", path)
            open_ = partial(open_to_append, path)
            self.file = LineWriter(open_, most_lines, f"the put log {path}")
        if server:
            self.server = LineWriter(
                partial(_connect, server), most_lines, f"log server {server}", _confirm
            )
        self.deadlines = Deadlines(_OLD_VALUE_PATIENCE)

    def record(
        self, channel: Channel, header: Header, value: Payload, circuit: IocCircuit, sid: int
    ) -> None:
        """Call just before the write is sent that way, so that the old value is read first."""
        if self.file or self.server:
            _Entry(self, channel, header, value, circuit, sid)

    def dropped_lines(self) -> int:
        return sum(writer.dropped for writer in (self.file, self.server) if writer)

    def reopen(self) -> None:
        if self.file:
            self.file.reopen()

    def close(self) -> None:
        for _ in self.deadlines.sweep(float("inf")):
            pass
        for writer in filter(None, (self.file, self.server)):
            if lost := writer.dropped + writer.drain(1.0):
                log.warning("%d put log lines were never written", lost)


class _Entry(RequestRecord):
    """A line that waits for the old value. It belongs to no channel's requests."""

    def __init__(
        self,
        put_log: PutLog,
        channel: Channel,
        header: Header,
        value: Payload,
        circuit: IocCircuit,
        sid: int,
    ) -> None:
        client, pv = channel.client, channel.pv
        self._put_log = put_log
        self._time = time.localtime()
        self._user, self._host = as_word(client.user), as_word(client.host)
        self._name = as_word(pv.name)
        self._is_array = pv.elements > 1
        self._new = _show(header, value, self._is_array)
        if pv.dtype != dbr.STRING:  # caput sends numbers as text
            self._new = _QUOTED_NUMBER.sub(r"\1", self._new)
        self._circuit, self.ioid, self.is_plain = circuit, 0, False
        put_log.deadlines.set(self, partial(self._finish, "?"))
        if header.dtype >= dbr.PUT_ACKT:
            self._name += ".ACKT" if header.dtype == dbr.PUT_ACKT else ".ACKS"
            self._finish("?")
            return
        # An IOC rounds a number that is read as text, so only a state is.
        as_state = pv.dtype == dbr.ENUM and dbr.BASE_TYPE[header.dtype] == dbr.STRING
        dtype = dbr.STRING if as_state else pv.dtype
        shown = SHOWN_CHARACTERS if dtype == dbr.CHAR else SHOWN_ELEMENTS
        # An array that is short enough is read as it is, and a longer one only as far as shown.
        elements = pv.elements_to_ask(0) if pv.elements <= SHOWN_CHARACTERS else shown + 1
        circuit.ask(self, Command.READ_NOTIFY, sid, dtype, elements)

    def on_reply(self, header: Header, payload: Payload) -> None:
        self._finish(_show(header, payload, self._is_array) if header.p1 == Eca.NORMAL else "?")

    def on_error(self, status: int, text: bytes) -> None:
        self._finish("?")

    def on_overdue(self, seconds: float) -> None:
        self._finish("?")

    def _finish(self, old: str) -> None:
        self._put_log.deadlines.cancel(self)
        self._circuit.requests.pop(self.ioid, None)
        if file := self._put_log.file:
            when = time.strftime("%b %d %H:%M:%S", self._time)
            file.write(f"{when} {self._user}@{self._host} {self._name} {self._new} old={old}")
        if server := self._put_log.server:
            when = time.strftime("%d-%b-%y %H:%M:%S", self._time)
            server.write(server_line(when, self._host, self._user, self._name, self._new, old))


def _show(header: Header, payload: Payload, is_array: bool) -> str:
    if header.dtype >= dbr.TYPE_COUNT:
        return "?"
    base = dbr.BASE_TYPE[header.dtype]
    if base == dbr.CHAR and is_array:
        start = dbr.VALUE_OFFSET[header.dtype]
        text = bytes(payload[start : start + min(header.elements, SHOWN_CHARACTERS + 1)])
        text, _, rest = text.partition(b"\0")
        if not rest.strip(b"\0"):
            return _quote(text[:SHOWN_CHARACTERS]) + ("..." if text[SHOWN_CHARACTERS:] else "")
    values = dbr.decode(header.dtype, min(header.elements, SHOWN_ELEMENTS), payload)
    digits = 7 if base == dbr.FLOAT else 15
    words = [_quote(each) if isinstance(each, bytes) else f"{each:.{digits}g}" for each in values]
    if header.elements == 1 and words:
        return words[0]
    return f"[{','.join(words)}{',...' if header.elements > SHOWN_ELEMENTS else ''}]"


def _quote(text: bytes) -> str:
    escaped = text.decode("latin-1").encode("unicode_escape").decode()
    return '"' + escaped.replace('"', '\\"') + '"'


def _connect(server: Address) -> int:
    with socket.create_connection(server, timeout=5) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setblocking(True)
        return sock.detach()


def _confirm(descriptor: int) -> None:
    """TCP takes the first write to a server that has gone, and loses it.

    The end of its input does not tell: iocLogServer shuts that direction down at once.
    """
    poll = select.poll()
    poll.register(descriptor, 0)
    while queued(descriptor, Queue.UNACKNOWLEDGED):
        if poll.poll(_POLL_MILLISECONDS) and queued(descriptor, Queue.UNACKNOWLEDGED):
            raise OSError(errno.ECONNRESET, os.strerror(errno.ECONNRESET))
