"""The packets that the driver forges, and the answers that it reads."""

import contextlib
import socket
import struct
from array import array
from typing import NamedTuple

from cagw.ca.addresses import Address
from cagw.rmt.ipc.tcp_state import TcpState, distance

ARP = 0x0806
IPV4, _ETHERNET, _REQUEST = 0x0800, 1, 1
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
_END, _PADDING, _SACK, _TIMESTAMPS = 0, 1, 5, 8
_SO_ATTACH_FILTER, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 26, 32, 33
_BUFFER_BYTES = 8 * 2**20
# Of classic BPF: an instruction, some of its codes, and the two that end a program.
Instruction = tuple[int, int, int, int]
LOAD_SHORT, LOAD_BYTE, JUMP_IF_EQUAL = 0x28, 0x30, 0x15
KEEP, DROP = (0x06, 0, 0, 2**32 - 1), (0x06, 0, 0, 0)
_TCP_HEADER = struct.Struct("!HHIIBBH")


def arp_socket(protocol: int = 0) -> socket.socket:
    """By default it only sends."""
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    return socket.socket(socket.AF_PACKET, kind, socket.htons(protocol))


def announce(sock: socket.socket, device: str, address: str) -> None:
    sock.bind((device, 0))
    ask_who_has(sock, address, address)


def ask_who_has(sock: socket.socket, address: str, sender: str = "0.0.0.0") -> bool:
    """False if the device has no ARP."""
    device, _, _, kind, hardware = sock.getsockname()
    if kind != _ETHERNET:
        return False
    head = struct.pack("!HHBBH", _ETHERNET, IPV4, 6, 4, _REQUEST)
    packet = head + hardware + socket.inet_aton(sender) + bytes(6) + socket.inet_aton(address)
    with contextlib.suppress(OSError):  # there is no carrier, which is reported elsewhere
        sock.sendto(packet, (device, ARP, 0, 0, b"\xff" * 6))
    return True


def raw_socket() -> socket.socket:
    sock = socket.socket(type=socket.SOCK_RAW | socket.SOCK_NONBLOCK, proto=socket.IPPROTO_RAW)
    # Packets that wait for ARP count against it, and absent clients must not use it all up.
    with contextlib.suppress(PermissionError):
        sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
    return sock


def sniffer(family: int, kind: int, protocol: int) -> socket.socket:
    """A socket with room for a burst."""
    sock = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    return sock


def require(load: int, offset: int, value: int) -> list[Instruction]:
    """Instructions that drop a packet unless it has that value there."""
    return [(load, 0, 0, offset), (JUMP_IF_EQUAL, 1, 0, value), DROP]


def attach_filter(sock: socket.socket, program: list[Instruction]) -> None:
    code = array("B", b"".join(struct.pack("HBBI", *each) for each in program))
    where = struct.pack("HP", len(program), code.buffer_info()[0])
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)


def strays(server: Address, client: Address) -> list[bytes]:
    """IP packets, to either of which the client answers with the byte that it expects next.

    A kernel that does not know the circuit answers that with exactly the reset that the client
    will accept. A circuit that is alive takes no harm. The ACK has the wrong numbers, so a
    stateful firewall on the way drops it, but Linux's lets a SYN-ACK through with any numbers.
    """
    return [segment(server, client, 0, 0, 1024, flags=flags) for flags in (ACK, SYN | ACK)]


def wakening(server: Address, state: TcpState) -> list[bytes]:
    """Segments that a rebuilt socket's peer answers at once.

    The first repeats a byte that the peer has, as Linux limits its answers to empty segments. The
    rest carry the bytes in flight, which the socket itself would send again only after a second.

    A peer would send what this node has missed only after a timeout of 0.2 s or more. So the last
    segment claims to have all of that but its first byte. TCP lets a receiver go back on a
    selective acknowledgement, and Linux then sends everything again within 10 ms.
    """
    window = min(state.window.rcv_wnd >> state.receive_scale, 0xFFFF)
    ends, data = (server, Address(*state.client)), state.in_flight
    pieces = [
        (-1, b"\0"),
        *((at, data[at : at + state.mss]) for at in range(0, len(data), state.mss)),
    ]
    segments = [
        segment(*ends, state.send_from + at, state.receive_from, window, data=piece)
        for at, piece in pieces
    ]
    if state.sack and state.missed > 1:
        start, block = (
            state.receive_from,
            (state.receive_from + 1, state.receive_from + state.missed),
        )
        segments.append(segment(*ends, state.send_from + len(data), start, window, block=block))
    return segments


def segment(
    server: Address,
    client: Address,
    sequence: int,
    ack: int,
    window: int,
    *,
    flags: int = ACK,
    clocks: tuple[int, int] | None = None,
    block: tuple[int, int] | None = None,
    data: bytes = b"",
) -> bytes:
    hosts = socket.inet_aton(server.host) + socket.inet_aton(client.host)
    # Longer than usual, as Linux takes the timestamp of a usual ACK without a look at its number.
    options = struct.pack("!8BII", *[_PADDING] * 6, _TIMESTAMPS, 10, *clocks) if clocks else b""
    if block:
        options += struct.pack(
            "!4BII", _PADDING, _PADDING, _SACK, 10, *(it % 2**32 for it in block)
        )
    size = 20 + len(options)
    numbers = sequence % 2**32, ack % 2**32
    head = _TCP_HEADER.pack(server.port, client.port, *numbers, size << 2, flags, window)
    # As 2**16 is 1 modulo 0xFFFF, this one number has the sum of all the 16-bit words.
    words = int.from_bytes(hosts + head + options + data + bytes(len(data) % 2))
    total = words + socket.IPPROTO_TCP + size + len(data)
    rest = struct.pack("!HH", -total % 0xFFFF, 0) + options + data
    # The kernel fills in the length, the id and the checksum.
    ip_head = struct.pack("!BBHIBBH", 0x45, 0, 0, 0, 64, socket.IPPROTO_TCP, 0)
    return ip_head + hosts + head + rest


class Segment(NamedTuple):
    client: tuple[str, int]
    port: int
    sequence: int
    ack: int
    flags: int
    window: int
    has_data: bool
    # Its own timestamp, and the one of ours that it echoes.
    clocks: tuple[int, int] | None
    has_sack: bool
    # How far beyond `ack` its SACK blocks reach.
    beyond: int


def parse_segment(packet: bytes) -> Segment | None:
    """`packet` has the IP header, and may be cut short after the TCP options."""
    try:
        start = (packet[0] & 0xF) * 4
        source, port, sequence, ack, size, flags, window = _TCP_HEADER.unpack_from(packet, start)
        end = start + (size >> 4) * 4
        options, clocks, blocks = packet[start + 20 : end], None, []
        while options and options[0] != _END:
            length = 1 if options[0] == _PADDING else max(options[1], 2)
            if options[0] == _TIMESTAMPS:
                clocks = struct.unpack("!II", options[2:length])
            elif options[0] == _SACK:
                blocks = list(struct.iter_unpack("!II", options[2:length]))
            options = options[length:]
    except (IndexError, struct.error):
        return None
    client, has_data = (socket.inet_ntoa(packet[12:16]), source), int.from_bytes(packet[2:4]) > end
    sack = bool(blocks), max([0, *(distance(ack, right) for _, right in blocks)])
    return Segment(client, port, sequence, ack, flags, window, has_data, clocks, *sack)
