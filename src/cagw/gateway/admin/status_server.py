"""Serves the gateway's own PVs.

It is a small CA server at the far end of a socket pair, so the relay treats them as it does any
IOC's, policy included.
"""

import logging
import socket
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from cagw.ca import dbr, wire
from cagw.ca.addresses import Address
from cagw.ca.dbr import Scalar
from cagw.ca.wire import Command, Eca, Header, Payload, ProtocolError
from cagw.gateway.loop.meters import Meters
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.stream import Stream
from cagw.gateway.upstream.ioc import IocCircuit, Lane
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.pv_table import PvTable

log = logging.getLogger(__name__)

LONG_TEXT_BYTES = 256


@dataclass(frozen=True, slots=True)
class StatusPv:
    description: str
    read: Callable[[], Scalar]
    # What writing a 1 sets off. It is given a function to call when it has finished.
    act: Callable[[Callable[[], None]], None] | None = None
    # Text as an array of characters, for what is too long for a string.
    is_long: bool = False

    @property
    def is_text(self) -> bool:
        scalar = self.read()
        return isinstance(scalar.value, str) and not scalar.states

    @property
    def native(self) -> tuple[int, int]:
        if self.is_long:
            return dbr.CHAR, LONG_TEXT_BYTES
        if self.read().states:
            return dbr.ENUM, 1
        return dbr.STRING if self.is_text else dbr.DOUBLE, 1


def by_name(prefix: str, pvs: Mapping[str, StatusPv]) -> dict[bytes, StatusPv]:
    names = {}
    for suffix, pv in pvs.items():
        name = f"{prefix}:{suffix}".encode()
        names[name] = names[name + b".VAL"] = pv
        if pv.is_text:
            names[name + b".$"] = names[name + b".VAL$"] = replace(pv, is_long=True)
        names[name + b".DESC"] = _constant(pv.description)
    return names


def _constant(text: str) -> StatusPv:
    return StatusPv("", lambda: Scalar(text))


@dataclass(slots=True)
class _Monitor:
    request: Header
    pv: StatusPv
    mask: int
    last: Scalar


class StatusServer(Stream):
    """The server's end of the socket pair. Its only client is the gateway's own `IocCircuit`.

    That client sends only checked requests for names that exist, so they are not checked again.
    """

    def __init__(
        self, pump: Pump, iocs: Iocs, table: PvTable, names: Mapping[bytes, StatusPv]
    ) -> None:
        near, far = socket.socketpair()
        super().__init__(pump, far)
        self._names = names
        self._channels: dict[int, StatusPv] = {}
        self._monitors: dict[int, _Monitor] = {}
        circuit = IocCircuit(iocs, near, Address("itself", 0), Lane.ORDINARY)
        circuit.greet()
        circuit.meters = Meters()
        table.serve_own(names, circuit)

    def post_changes(self) -> None:
        for monitor in self._monitors.values():
            last, monitor.last = monitor.last, monitor.pv.read()
            events = (wire.VALUE_EVENTS | wire.LOG_EVENTS) * (monitor.last.value != last.value)
            events |= wire.ALARM_EVENTS * (monitor.last.severity != last.severity)
            if events & monitor.mask:
                self._send_value(monitor.request, monitor.pv, monitor.last)

    def admit_large(self, header: Header) -> bool:
        raise ProtocolError("no status PV is an array")

    def on_closed(self, reason: str, at_fault: bool) -> None:
        log.error("the status PVs are gone: %s", reason)

    def on_message(self, header: Header, payload: Payload) -> None:
        command, _, _, _, sid, number = header
        match command:
            case Command.VERSION | Command.ECHO:
                self.send(wire.pack_header(*header))
            case Command.CREATE_CHAN:
                pv = self._channels[sid] = self._names[wire.text_of(payload)]
                rights = wire.READ_ACCESS | (wire.WRITE_ACCESS if pv.act else 0)
                self.send(wire.message(Command.ACCESS_RIGHTS, 0, 0, sid, rights))
                self.send(wire.message(command, *pv.native, sid, sid))
            case Command.CLEAR_CHANNEL:
                del self._channels[sid]
                monitors = self._monitors.items()
                self._monitors = {key: each for key, each in monitors if each.request.p1 != sid}
            case Command.READ | Command.READ_NOTIFY:
                pv = self._channels[sid]
                self._send_value(header, pv, pv.read())
            case Command.EVENT_ADD:
                pv = self._channels[sid]
                monitor = _Monitor(header, pv, wire.parse_mask(payload), pv.read())
                self._monitors[number] = monitor
                self._send_value(header, pv, monitor.last)
            case Command.EVENT_CANCEL:
                del self._monitors[number]
            case Command.WRITE | Command.WRITE_NOTIFY:
                self._put(self._channels[sid], header, payload)

    def _put(self, pv: StatusPv, header: Header, payload: Payload) -> None:
        def finish(status: int = Eca.NORMAL) -> None:
            self.post_changes()
            if header.command == Command.WRITE_NOTIFY:
                self.send(wire.message(header.command, *header[2:4], status, header.p2))
            elif status != Eca.NORMAL:
                self.send(wire.error(header, header.p1, status, b"write 1 to a flag"))

        if pv.act is None:
            finish(Eca.NOWTACCESS)
            return
        try:
            (value,) = dbr.decode(header.dtype, min(header.elements, 1), payload)
            is_raised = float(value) > 0 and header.dtype < dbr.PUT_ACKT
        except ValueError:
            finish(Eca.PUTFAIL)
            return
        if is_raised:
            pv.act(finish)
            self.post_changes()
        else:
            finish()

    def _send_value(self, request: Header, pv: StatusPv, reading: Scalar) -> None:
        command, _, dtype, elements, _, number = request
        scalar, status = replace(reading, time=time.time()), Eca.NORMAL
        values: list[float | str] = [scalar.value]
        if pv.is_long:
            values = [*str(scalar.value).encode()[: LONG_TEXT_BYTES - 1], 0]
        elements = elements or len(values)
        try:
            parts = [dbr.encode(replace(scalar, value=each), dtype) for each in values[:elements]]
        except ValueError:
            status, parts = Eca.GETFAIL, [b""]
        data = parts[0] + b"".join(part[dbr.VALUE_OFFSET[dtype] :] for part in parts[1:])
        data = data.ljust(dbr.size_of(dtype, elements), b"\0")
        self.send(wire.message(command, dtype, elements, status, number, data))
