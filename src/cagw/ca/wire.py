"""Channel Access messages: a header of 16 or 24 bytes, then a payload padded to 8."""

import socket
import struct
from collections.abc import Iterator
from typing import Final, NamedTuple

MINOR_VERSION: Final = 13
OLDEST_VERSION: Final = 4
EXTENDED_HEADER_VERSION: Final = 9
TCP_SEARCH_VERSION: Final = 12
COUNT_ZERO_VERSION: Final = 13

# The size of an IOC's ordinary buffer. Anything longer counts as a large array.
SMALL_PAYLOAD: Final = 16384
MAX_DATAGRAM: Final = 1024
MAX_NAME: Final = 1007
MAX_ID: Final = 0xFFFFFFFF

READ_ACCESS: Final = 1
WRITE_ACCESS: Final = 2
VALUE_EVENTS: Final = 1
LOG_EVENTS: Final = 2
ALARM_EVENTS: Final = 4
PROPERTY_EVENTS: Final = 8
DONT_REPLY: Final = 5
DO_REPLY: Final = 10
SEQUENCE_IS_VALID: Final = 1
SENDER_ADDRESS: Final = 0xFFFFFFFF

_HEADER = struct.Struct(">HHHHII")
_EXTENDED_HEADER = struct.Struct(">HHHHIIII")
_EXTENDED = 0xFFFF
_SEARCH_REPLY = struct.Struct(">HHHHIIH6x")
_SUBSCRIPTION = struct.Struct(">12xH2x")
# Of a header that is not extended: the command, the size of the payload and the last field.
peek = struct.Struct(">HH8xI").unpack_from

Payload = bytes | bytearray


class Command:
    """Plain numbers, here and in `Eca`: a member of an enum is several times slower to look up."""

    VERSION = 0
    EVENT_ADD = 1
    EVENT_CANCEL = 2
    READ = 3
    WRITE = 4
    SEARCH = 6
    EVENTS_OFF = 8
    EVENTS_ON = 9
    READ_SYNC = 10
    ERROR = 11
    CLEAR_CHANNEL = 12
    RSRV_IS_UP = 13
    NOT_FOUND = 14
    READ_NOTIFY = 15
    REPEATER_CONFIRM = 17
    CREATE_CHAN = 18
    WRITE_NOTIFY = 19
    CLIENT_NAME = 20
    HOST_NAME = 21
    ACCESS_RIGHTS = 22
    ECHO = 23
    REPEATER_REGISTER = 24
    CREATE_CH_FAIL = 26
    SERVER_DISCONN = 27


class Eca:
    NORMAL = 1
    TOLARGE = 72
    TIMEOUT = 80
    INTERNAL = 142
    GETFAIL = 152
    PUTFAIL = 160
    BADCOUNT = 176
    DISCONN = 192
    BADMONID = 242
    PUTCBINPROG = 362
    NORDACCESS = 368
    NOWTACCESS = 376


class ProtocolError(Exception):
    """A peer sent something that Channel Access does not allow."""


class Header(NamedTuple):
    """The meaning of `p1` and `p2` depends on the command: ids, a status or an address."""

    command: int
    size: int
    dtype: int
    elements: int
    p1: int
    p2: int


# Without the call in Python that a named tuple makes.
_make = tuple.__new__


def pack_header(command: int, size: int, dtype: int, elements: int, p1: int, p2: int) -> bytes:
    if size < _EXTENDED and elements < _EXTENDED:
        return _HEADER.pack(command, size, dtype, elements, p1, p2)
    return _EXTENDED_HEADER.pack(command, _EXTENDED, dtype, 0, p1, p2, size, elements)


def parse_header(data: Payload, start: int = 0) -> tuple[Header, int] | None:
    """The header at `start` and where its payload begins, or None if it is incomplete."""
    available = len(data) - start
    if available < 16:
        return None
    fields = _HEADER.unpack_from(data, start)
    if fields[1] != _EXTENDED:
        return _make(Header, fields), start + 16
    if available < 24:
        return None
    command, _, dtype, _, p1, p2, size, elements = _EXTENDED_HEADER.unpack_from(data, start)
    return Header(command, size, dtype, elements, p1, p2), start + 24


def aligned(size: int) -> int:
    return (size + 7) & ~7


def message(
    command: int, dtype: int = 0, elements: int = 0, p1: int = 0, p2: int = 0, payload: bytes = b""
) -> bytes:
    size = (len(payload) + 7) & ~7
    return pack_header(command, size, dtype, elements, p1, p2) + payload.ljust(size, b"\0")


def split_datagram(datagram: bytes) -> Iterator[tuple[Header, bytes]]:
    """A datagram's messages are too short for an extended header."""
    position, length = 0, len(datagram)
    while position < length:
        if (start := position + 16) > length:
            raise ProtocolError("the datagram ends inside a header")
        fields = _HEADER.unpack_from(datagram, position)
        if (position := start + fields[1]) > length:
            raise ProtocolError("the datagram ends inside a payload")
        yield _make(Header, fields), datagram[start:position]


def text_of(payload: Payload) -> bytes:
    return bytes(payload).partition(b"\0")[0]


def error(request: Header, cid: int, status: int, text: bytes) -> bytes:
    """An exception report, which quotes the header of the request that failed."""
    return message(Command.ERROR, 0, 0, cid, status, pack_header(*request) + text + b"\0")


def parse_error(payload: Payload) -> tuple[Header, bytes]:
    parsed = parse_header(payload)
    if parsed is None:
        raise ProtocolError("an error report does not quote its request")
    request, start = parsed
    return request, text_of(payload[start:])


def mask_payload(mask: int) -> bytes:
    return _SUBSCRIPTION.pack(mask)


def parse_mask(payload: Payload) -> int:
    if len(payload) < _SUBSCRIPTION.size:
        raise ProtocolError(f"a subscription has {len(payload)} bytes of payload, not 16")
    mask: int = _SUBSCRIPTION.unpack_from(payload)[0]
    return mask


def parse_mask_letters(text: str) -> int:
    events = {"v": VALUE_EVENTS, "l": LOG_EVENTS, "a": ALARM_EVENTS, "p": PROPERTY_EVENTS}
    if not text or set(text.lower()) - events.keys():
        raise ValueError(
            f"{text!r} is not a mask; combine v (value), a (alarm), l (log), p (property)"
        )
    return sum(events[letter] for letter in set(text.lower()))


def parse_prefix(text: str) -> str:
    if not (0 < len(text) <= 200 and text.isprintable() and " " not in text):
        raise ValueError(f"{text!r} cannot begin a PV name; give up to 200 characters and no space")
    return text


def search_request(search_id: int, name: bytes) -> bytes:
    return message(Command.SEARCH, DONT_REPLY, MINOR_VERSION, search_id, search_id, name + b"\0")


def search_reply(search_id: int, address: int, port: int) -> bytes:
    return _SEARCH_REPLY.pack(Command.SEARCH, 8, port, 0, address, search_id, MINOR_VERSION)


def stream_search_reply(search_id: int, address: int, port: int) -> bytes:
    """Over TCP a reply has no payload. jca 2.4.9 reads one from the wrong buffer, and fails."""
    return pack_header(Command.SEARCH, 0, port, 0, address, search_id)


def reply_version(payload: Payload) -> int:
    """The server's minor version, from a search reply over UDP. It is 0 before protocol 4.1."""
    return int.from_bytes(payload[:2]) if len(payload) >= 4 else 0


def named_server(address: int, port: int, version: int, sender: tuple[str, int]) -> tuple[str, int]:
    """The server that a search reply over UDP names.

    Before protocol 4.8 the address field holds something else, and before 4.5 so does the port
    field. The sender's address and port then stand in, as they do for a field that is empty.
    """
    has_address = version >= 8 and address not in (SENDER_ADDRESS, 0)
    host = socket.inet_ntoa(address.to_bytes(4)) if has_address else sender[0]
    return host, port if version >= 5 and port else sender[1]


def named_server_on_stream(address: int, port: int, circuit: tuple[str, int]) -> tuple[str, int]:
    """Over TCP, the sender's address means "this circuit", whatever the port field says.

    pcas sends a port of 0, and a server behind a tunnel does not know the port that reaches it.
    """
    if address == SENDER_ADDRESS:
        return circuit
    return named_server(address, port, MINOR_VERSION, circuit)
