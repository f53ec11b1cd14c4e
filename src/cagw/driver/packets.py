"""The packets that the driver forges: a gratuitous ARP, and segments that make a client speak."""

import contextlib
import socket
import struct

from cagw.ca.addresses import Address
from cagw.rmt.tcp_state import TcpState

_ARP, _IPV4, _ETHERNET, _REQUEST = 0x0806, 0x0800, 1, 1
_ACK = 0x10


def arp_socket() -> socket.socket:
    """It only sends."""
    return socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


def announce(sock: socket.socket, device: str, address: str) -> None:
    sock.bind((device, 0))
    _, _, _, kind, hardware = sock.getsockname()
    if kind == _ETHERNET:
        packed = socket.inet_aton(address)
        head = struct.pack("!HHBBH", _ETHERNET, _IPV4, 6, 4, _REQUEST)
        with contextlib.suppress(OSError):  # there is no carrier, which is reported elsewhere
            sock.sendto(
                head + hardware + packed + bytes(6) + packed, (device, _ARP, 0, 0, b"\xff" * 6)
            )


def raw_socket() -> socket.socket:
    return socket.socket(socket.AF_INET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.IPPROTO_RAW)


def stray_ack(server: Address, client: Address) -> bytes:
    """An IP packet to which the client answers with the byte that it expects next.

    A kernel that does not know the circuit answers that with exactly the reset that the client
    will accept. A circuit that is alive takes no harm.
    """
    return _segment(server, client, 0, 0, 1024, b"")


def keepalive(server: Address, state: TcpState) -> bytes:
    """It repeats a byte that the client has, as Linux limits its answers to empty segments."""
    window = min(state.window.rcv_wnd >> state.receive_scale, 0xFFFF)
    sequence = (state.send_from - 1) % 2**32
    return _segment(server, Address(*state.client), sequence, state.receive_from, window, b"\0")


def _segment(
    server: Address, client: Address, sequence: int, ack: int, window: int, zeros: bytes
) -> bytes:
    hosts = socket.inet_aton(server.host) + socket.inet_aton(client.host)
    head = struct.pack("!HHIIBBH", server.port, client.port, sequence, ack, 5 << 4, _ACK, window)
    total = sum(struct.unpack("!12H", hosts + head)) + socket.IPPROTO_TCP + 20 + len(zeros)
    segment = head + struct.pack("!HH", -total % 0xFFFF, 0) + zeros
    # The kernel fills in the length, the id and the checksum.
    return struct.pack("!BBHIBBH", 0x45, 0, 0, 0, 64, socket.IPPROTO_TCP, 0) + hosts + segment
