"""Netlink, by which the kernel's addresses, neighbours and connection tracking are reached.

A message is a header, a fixed structure and a list of attributes, all in the host's byte order. The
numbers are those of linux/netlink.h. The few requests that the daemons need are packed by hand,
because pyroute2 takes 15 MB, and is too slow for a thousand circuits that are waiting.
"""

import os
import socket
import struct
from collections.abc import Iterator

REPLACE, CREATE, DUMP = 0x100, 0x400, 0x300
_REQUEST, _ACKNOWLEDGE = 0x1, 0x4
_ERROR, _DONE = 2, 3
# Of linux/rtnetlink.h and linux/if_addr.h.
RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 20, 21, 22
IFA_ADDRESS, IFA_LOCAL, IFA_LABEL, IFA_BROADCAST, IFA_CACHEINFO = 1, 2, 3, 4, 6
# struct ifaddrmsg: the family, the length of the prefix and the device.
IFADDRMSG = struct.Struct("BB2xI")
# Length, kind, flags, sequence number and sender.
_HEADER = struct.Struct("IHHII")
# Length and kind.
_ATTRIBUTE = struct.Struct("HH")
_CODE = struct.Struct("i")
# The kernel puts at most half of this into one datagram.
_RECEIVE_BYTES = 65536


def message(kind: int, flags: int, body: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0) + body


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(_split(_ATTRIBUTE, data))


def ask_routing(kind: int, flags: int, body: bytes) -> list[bytes]:
    """Sends one request to rtnetlink, and returns the bodies of its answers.

    It blocks while another process changes the network. A refusal is raised as OSError.
    """
    answers: list[bytes] = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as sock:
        sock.send(message(kind, flags | _ACKNOWLEDGE, body))
        while True:
            for answer_kind, answer in _split(_HEADER, sock.recv(_RECEIVE_BYTES)):
                # A dump ends with "done", and any other request with an error, which may be 0.
                if answer_kind not in (_ERROR, _DONE):
                    answers.append(answer)
                elif code := -_CODE.unpack_from(answer)[0]:
                    raise OSError(code, os.strerror(code))
                else:
                    return answers


def _split(header: struct.Struct, data: bytes) -> Iterator[tuple[int, bytes]]:
    """Messages and attributes both begin with their length and kind, and are padded to 4 bytes."""
    start = 0
    while start < len(data):
        length, kind, *_ = header.unpack_from(data, start)
        yield kind, data[start + header.size : start + length]
        start += length + -length % 4
