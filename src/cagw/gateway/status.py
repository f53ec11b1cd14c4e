"""The gateway's own PVs.

They live in a small CA server at the far end of a socket pair, so the relay treats them as it
does any IOC's.
"""

import logging
import socket
import time
from dataclasses import dataclass

from cagw.ca import dbr, wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Eca, Header, Payload, ProtocolError
from cagw.gateway.ioc import IocCircuit
from cagw.gateway.pv import PvState
from cagw.gateway.pv_table import PvTable
from cagw.gateway.stream import Stream

log = logging.getLogger(__name__)

_VALUE_OR_LOG = 0b11
_CONNECTED = (PvState.ACTIVE, PvState.INACTIVE)
_UNCONNECTED = (PvState.CONNECTING, PvState.DEAD, PvState.DISCONNECTED)
_COUNTS = {
    "pvtotal": ("PVs in any state", _CONNECTED + _UNCONNECTED),
    "vctotal": ("PVs served to clients", (PvState.ACTIVE,)),
    "connected": ("PVs connected to an IOC", _CONNECTED),
    "active": ("Connected PVs with clients", (PvState.ACTIVE,)),
    "inactive": ("Connected PVs without clients", (PvState.INACTIVE,)),
    "unconnected": ("PVs not connected to an IOC", _UNCONNECTED),
    "connecting": ("PVs just asked for", (PvState.CONNECTING,)),
    "dead": ("PVs that no IOC has answered for", (PvState.DEAD,)),
    "disconnected": ("PVs whose IOC was lost", (PvState.DISCONNECTED,)),
}

# A description, or the states whose PVs are counted.
Source = str | tuple[PvState, ...]


def status_names(prefix: str) -> dict[bytes, Source]:
    names: dict[bytes, Source] = {}
    for suffix, (description, states) in _COUNTS.items():
        name = f"{prefix}:{suffix}".encode()
        names[name] = names[name + b".VAL"] = states
        names[name + b".DESC"] = description
    return names


@dataclass(slots=True)
class _Monitor:
    request: Header
    source: Source
    wants_changes: bool
    last: int | str


class StatusServer(Stream):
    def __init__(self, table: PvTable, prefix: str) -> None:
        near, far = socket.socketpair()
        super().__init__(table.iocs.pump, far)
        self._table = table
        self._names = status_names(prefix)
        self._channels: dict[int, Source] = {}
        self._monitors: dict[int, _Monitor] = {}
        table.serve_own(self._names, IocCircuit(table.iocs, near, Address(prefix, 0), bulk=False))

    def post_changes(self) -> None:
        for monitor in self._monitors.values():
            if monitor.wants_changes and (value := self._value(monitor.source)) != monitor.last:
                monitor.last = value
                self._send_value(monitor.request, value)

    def admit_large(self, header: Header) -> bool:
        raise ProtocolError("no status PV is an array")

    def on_closed(self, reason: str, at_fault: bool) -> None:
        log.error("the status PVs are gone: %s", reason)

    def on_message(self, header: Header, payload: Payload) -> None:
        command, _, dtype, elements, sid, number = header
        match command:
            case Command.VERSION | Command.ECHO:
                self.send(wire.pack_header(*header))
            case Command.CREATE_CHAN:
                source = self._channels[sid] = self._names[wire.text_of(payload)]
                native = dbr.STRING if isinstance(source, str) else dbr.LONG
                self.send(wire.message(Command.ACCESS_RIGHTS, 0, 0, sid, wire.READ_ACCESS))
                self.send(wire.message(command, native, 1, sid, sid))
            case Command.CLEAR_CHANNEL:
                del self._channels[sid]
            case Command.READ | Command.READ_NOTIFY:
                self._send_value(header, self._value(self._channels[sid]))
            case Command.EVENT_ADD:
                source, mask = self._channels[sid], wire.parse_mask(payload)
                value = self._value(source)
                self._monitors[number] = _Monitor(header, source, bool(mask & _VALUE_OR_LOG), value)
                self._send_value(header, value)
            case Command.EVENT_CANCEL:
                del self._monitors[number]
            case Command.WRITE:
                self.send(wire.error(header, sid, Eca.NOWTACCESS, b"a count is read-only"))
            case Command.WRITE_NOTIFY:
                self.send(wire.message(command, dtype, elements, Eca.NOWTACCESS, number))

    def _value(self, source: Source) -> int | str:
        return source if isinstance(source, str) else self._table.count(*source)

    def _send_value(self, request: Header, value: int | str) -> None:
        command, _, dtype, elements, _, number = request
        elements = elements or 1
        try:
            status, data = Eca.NORMAL, dbr.encode(dbr.Scalar(value, time.time(), "gateway"), dtype)
        except ValueError:
            status, data = Eca.GETFAIL, b""
        data = data.ljust(dbr.size_of(dtype, elements), b"\0")
        self.send(wire.message(command, dtype, elements, status, number, data))
