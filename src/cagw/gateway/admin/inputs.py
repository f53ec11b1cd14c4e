"""Monitors the input PVs of the access file, as a client of the gateway itself."""

import itertools
import socket
import struct
from collections.abc import Callable

from cagw.ca import dbr, wire
from cagw.ca.wire import Command, Eca, Header, Payload, ProtocolError
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.stream import Stream

_SEVERITY_AND_VALUE = struct.Struct(">2xH4xd")


class Inputs(Stream):
    """A PV that is disconnected, unreadable or in INVALID alarm has the value None."""

    def __init__(
        self, pump: Pump, clients: Clients, on_value: Callable[[bytes, float | None], None]
    ) -> None:
        near, far = socket.socketpair()
        super().__init__(pump, near)
        clients.adopt_own(far, "the inputs of the access file")
        self.values: dict[bytes, float | None] = {}
        self._on_value = on_value
        self._ids = itertools.count(1)
        self._names: dict[int, bytes] = {}
        self._sids: dict[int, int] = {}
        self._failed: list[int] = []

    def watch(self, names: set[bytes]) -> None:
        """Those already watched keep their values, so that a reload makes no rights flicker."""
        for cid, name in list(self._names.items()):
            if name not in names:
                del self._names[cid], self.values[name]
                if cid in self._sids:
                    self.send(wire.message(Command.CLEAR_CHANNEL, 0, 0, self._sids.pop(cid), cid))
        for name in names - self.values.keys():
            cid = next(self._ids)
            self._names[cid], self.values[name] = name, None
            self._create(cid)

    def retry(self) -> None:
        while self._failed:
            self._create(self._failed.pop())

    def admit_large(self, header: Header) -> bool:
        raise ProtocolError("an input is one number")

    def on_closed(self, reason: str, at_fault: bool) -> None:
        for cid in self._names:
            self._set(cid, None)

    def on_message(self, header: Header, payload: Payload) -> None:
        match header.command:
            case Command.CREATE_CHAN if header.p1 in self._names:
                self._sids[header.p1] = header.p2
                mask = wire.mask_payload(wire.VALUE_EVENTS | wire.ALARM_EVENTS)
                self.send(
                    wire.message(Command.EVENT_ADD, dbr.STS_DOUBLE, 1, header.p2, header.p1, mask)
                )
            case Command.CREATE_CHAN:
                self.send(wire.message(Command.CLEAR_CHANNEL, 0, 0, header.p2, header.p1))
            case Command.CREATE_CH_FAIL | Command.SERVER_DISCONN:
                self._sids.pop(header.p1, None)
                self._set(header.p1, None)
                self._failed.append(header.p1)
            case Command.EVENT_ADD:
                self._set(header.p2, _value_of(header, payload))
            case Command.ERROR:
                self._set(header.p1, None)
            case Command.ACCESS_RIGHTS if not header.p2 & wire.READ_ACCESS:
                self._set(header.p1, None)

    def _create(self, cid: int) -> None:
        if cid in self._names:
            name = self._names[cid][: wire.MAX_NAME + 1] + b"\0"
            self.send(wire.message(Command.CREATE_CHAN, 0, 0, cid, wire.MINOR_VERSION, name))

    def _set(self, cid: int, value: float | None) -> None:
        if (name := self._names.get(cid)) is not None:
            self.values[name] = value
            self._on_value(name, value)


def _value_of(event: Header, payload: Payload) -> float | None:
    if event.p1 != Eca.NORMAL or len(payload) < _SEVERITY_AND_VALUE.size:
        return None
    severity, value = _SEVERITY_AND_VALUE.unpack_from(payload)
    return None if severity >= dbr.INVALID_ALARM else float(value)
