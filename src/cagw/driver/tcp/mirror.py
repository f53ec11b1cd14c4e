"""Keeps the latest segments that the partner has received on its floating addresses.

The partner's kernel acknowledges input before its worker has read it, and an acknowledged byte is
never sent again. So that kernel first sends a copy of each segment here (`mirror_rules.py`), which
it goes on doing while its daemons are frozen or dead. The copies are kept as they came, and are
looked into only in a takeover.
"""

import contextlib
import socket
import struct
from collections import defaultdict
from time import monotonic
from typing import NoReturn

import trio

from cagw.ca.addresses import Address
from cagw.driver import packets
from cagw.rmt.ipc.tcp_state import Ends, distance

# A copy has this in TCP's urgent pointer, which means nothing without the flag URG.
MARK = 0xCA6B
# There are two generations of copies, and the older is dropped when the newer is this old or large.
_GENERATION_SECONDS, _GENERATION_BYTES = 60.0, 8 * 2**20
_BYTES_PER_ENTRY = 120
_PAUSE_SECONDS = 0.02
_LARGEST_PACKET = 2**19
_PACKETS_PER_READ = 20_000
# Retransmissions come out of order, but not by more segments than this.
_LOOK_BACK = 256
# In a packet without IP options: the two addresses and the two ports, and the sequence number.
_ENDS, _SEQUENCE = slice(12, 24), slice(24, 28)
_FILTER = [
    *packets.require(packets.LOAD_BYTE, 0, 0x45),
    *packets.require(packets.LOAD_SHORT, 8, 1 << 8 | socket.IPPROTO_TCP),  # with a TTL of 1
    *packets.require(packets.LOAD_SHORT, 38, MARK),
    packets.KEEP,
]


class Mirror:
    """A packet socket sees the copies before any firewall does, so they need no open port."""

    def __init__(self) -> None:
        self._sock: socket.socket | None = None
        self._buffer = memoryview(bytearray(_LARGEST_PACKET))
        # By their ends, and then by their sequence numbers, so that further copies cost nothing.
        self._newer = defaultdict[bytes, dict[bytes, bytes]](dict)
        self._older: dict[bytes, dict[bytes, bytes]] = {}
        self._bytes, self._began_at = 0, monotonic()

    async def run(self) -> NoReturn:
        """Raises OSError without the privilege."""
        with packets.sniffer(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(packets.IPV4)) as it:
            packets.attach_filter(it, _FILTER)
            self._sock = it
            while True:
                with trio.move_on_after(_GENERATION_SECONDS):
                    await trio.lowlevel.wait_readable(it)
                self.read()
                await trio.sleep(_PAUSE_SECONDS)

    def read(self) -> None:
        with contextlib.suppress(OSError):
            for _ in range(_PACKETS_PER_READ):
                if self._sock is None:
                    break
                self.add(self._buffer[: self._sock.recv_into(self._buffer)].tobytes())
        if monotonic() > self._began_at + _GENERATION_SECONDS:
            self._begin_generation()

    def add(self, packet: bytes) -> None:
        known, sequence = self._newer[packet[_ENDS]], packet[_SEQUENCE]
        if len(packet) > len(known.get(sequence, b"")):
            known[sequence] = packet
            self._bytes += len(packet) + _BYTES_PER_ENTRY
            if self._bytes > _GENERATION_BYTES:
                self._begin_generation()

    def input(self, ends: Ends, start: int) -> bytes:
        """What the peer sent from that sequence number on, up to the first byte that is missing."""
        key, pieces, misses = _key(ends), [], 0
        for generation in (self._newer, self._older):
            for packet in reversed(generation.get(key, {}).values()):
                offset, data = distance(start, int.from_bytes(packet[_SEQUENCE])), _data(packet)
                if offset + len(data) > 0:
                    pieces.append((offset, data))
                    misses = 0
                elif (misses := misses + 1) > _LOOK_BACK:
                    break
        found = bytearray()
        for offset, data in sorted(pieces):
            if offset <= len(found):
                found += data[len(found) - offset :]
        return bytes(found)

    def peers(self, server: Address) -> set[Address]:
        self.read()
        found = (struct.unpack("!4s4sHH", key) for key in (*self._newer, *self._older))
        return {
            Address(socket.inet_ntoa(peer), peer_port)
            for peer, host, peer_port, port in found
            if (socket.inet_ntoa(host), port) == server
        }

    def _begin_generation(self) -> None:
        self._older, self._newer = self._newer, defaultdict(dict)
        self._bytes, self._began_at = 0, monotonic()


def _key(ends: Ends) -> bytes:
    own, peer = ends
    hosts = socket.inet_aton(peer.host) + socket.inet_aton(own.host)
    return hosts + struct.pack("!HH", peer.port, own.port)


def _data(packet: bytes) -> bytes:
    """Ethernet pads a short packet, and one of over 64 KiB says that its length is 0."""
    return packet[20 + (packet[32] >> 4) * 4 : int.from_bytes(packet[2:4]) or len(packet)]
