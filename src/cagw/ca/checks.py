"""What a request must satisfy before it may reach a circuit that other clients share.

An IOC answers a bad type, size or mask by dropping the circuit.
"""

from cagw.ca import dbr, wire
from cagw.ca.wire import Header, Payload, ProtocolError

MAX_MASK = 0xFF


def check_type(header: Header) -> None:
    if header.dtype >= dbr.TYPE_COUNT:
        raise ProtocolError(f"{header.dtype} is not a DBR type")


def checked_mask(payload: Payload) -> int:
    mask = wire.parse_mask(payload)
    if not 0 < mask <= MAX_MASK:
        raise ProtocolError(f"{mask:#x} is not an event mask")
    return mask


def checked_value(header: Header, payload: Payload) -> Payload:
    """The payload of a write, at the one length that every server accepts."""
    check_type(header)
    needed = dbr.size_of(header.dtype, header.elements)
    if header.dtype == dbr.STRING and header.elements == 1 and payload:
        # libca sends a single string only as far as its end.
        return wire.text_of(payload[: dbr.STRING_BYTES - 1]).ljust(dbr.STRING_BYTES, b"\0")
    if len(payload) < needed:
        raise ProtocolError(
            f"a write of {header.elements} elements needs {needed} bytes and has {len(payload)}"
        )
    # Some IOCs reckon an empty array at the size of one element.
    size = wire.aligned(dbr.size_of(header.dtype, max(header.elements, 1)))
    return payload if len(payload) == size else bytes(payload[:needed]).ljust(size, b"\0")
