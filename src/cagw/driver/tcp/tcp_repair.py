"""Takes a TCP connection out of one kernel and puts it into another, with Linux's repair mode.

No firewall rule is needed. The address is on neither host meanwhile, so neither kernel hears the
client, and a socket in repair mode closes without a word.
"""

import contextlib
import errno
import socket
import struct
from collections.abc import Sequence
from dataclasses import replace

from cagw.driver import packets
from cagw.rmt.ipc.tcp_state import CLOSING, TcpState, Window
from cagw.system.socket_queues import Queue, queued

_TCP = socket.IPPROTO_TCP
_REPAIR, _REPAIR_QUEUE, _QUEUE_SEQ, _REPAIR_OPTIONS = 19, 20, 21, 22
_TIMESTAMP, _REPAIR_WINDOW = 24, 29
_NO_QUEUE, _RECEIVE_QUEUE, _SEND_QUEUE = range(3)
_OPTION_MSS, _OPTION_SCALE, _OPTION_SACK, _OPTION_TIMESTAMP = 2, 3, 4, 8
_HAS_TIMESTAMPS, _HAS_SACK, _HAS_SCALE = 1, 2, 4
_SO_SNDBUFFORCE, _SO_BUF_LOCK = 32, 72
_OFF_WITHOUT_PROBE = 2**32 - 1
# Of classic BPF.
_MAX_JUMP = 255
_ESTABLISHED = 1
_LARGEST_MSS, _LARGEST_SEGMENT = 32767, 2**19
_READINGS = 3
_NUMBER = struct.Struct("I")
_WINDOW = struct.Struct("5I")


def check() -> None:
    """Raises OSError where the kernel or the privileges rule repair out."""
    with socket.socket() as sock:
        _set(sock, _REPAIR, 1)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
        sock.getsockopt(_TCP, _REPAIR_WINDOW, _WINDOW.size)


def capture(sock: socket.socket) -> TcpState:
    """The socket is left in repair mode, unless this fails."""
    state, _, _, _, _, options, scales = sock.getsockopt(_TCP, socket.TCP_INFO, 7)
    if state != _ESTABLISHED:
        raise OSError(errno.ENOTCONN, CLOSING)
    _set(sock, _REPAIR, 1)
    try:
        # A packet that was already inside the kernel may arrive between two of the readings.
        for _ in range(_READINGS):
            before = _counts(sock)
            with contextlib.suppress(BlockingIOError):
                captured = _read(sock, options, scales if options & _HAS_SCALE else 0, *before)
                if _counts(sock) == before:
                    return captured
        raise OSError(errno.EBUSY, "its queues do not come to rest")
    except OSError:
        _leave_repair(sock)
        raise


def _read(
    sock: socket.socket, options: int, scales: int, to_read: int, queued: int, unsent: int
) -> TcpState:
    received_to, unread = _read_queue(sock, _RECEIVE_QUEUE, to_read)
    written_to, output = _read_queue(sock, _SEND_QUEUE, queued)
    return TcpState(
        client=sock.getpeername(),
        mss=_get(sock, socket.TCP_MAXSEG),
        send_scale=scales & 0xF,
        receive_scale=scales >> 4,
        sack=bool(options & _HAS_SACK),
        clock=_get(sock, _TIMESTAMP) if options & _HAS_TIMESTAMPS else None,
        window=Window(*_WINDOW.unpack(sock.getsockopt(_TCP, _REPAIR_WINDOW, _WINDOW.size))),
        send_from=(written_to - queued) % 2**32,
        receive_from=received_to,
        in_flight=output[: queued - unsent],
        unsent=output[queued - unsent :],
        unread=unread,
        port=sock.getsockname()[1],
    )


def inspect(sock: socket.socket) -> TcpState:
    """The state of a socket that stays here, as of the next bytes to be written and read."""
    state, _, _, _, _, options, scales = sock.getsockopt(_TCP, socket.TCP_INFO, 7)
    if state != _ESTABLISHED or _get(sock, _REPAIR):
        raise OSError(errno.ENOTCONN, "it is closing or moving")
    _set(sock, _REPAIR, 1)
    try:
        for _ in range(_READINGS):
            unread = _counts(sock)[0]
            found = _read(sock, options, scales if options & _HAS_SCALE else 0, 0, 0, 0)
            if _counts(sock)[0] == unread:
                return replace(found, receive_from=(found.receive_from - unread) % 2**32)
        raise OSError(errno.EBUSY, "its queues do not come to rest")
    finally:
        _leave_repair(sock)


def silence(sock: socket.socket) -> None:
    """Makes the socket close without sending a FIN or a reset."""
    _set(sock, _REPAIR, 1)


def shield(listener: socket.socket, ports: Sequence[int] = ()) -> None:
    """It then drops every segment, or if there are a few `ports`, only those that come from them.

    Its owner needs no privilege to undo that. The sockets that it accepts meanwhile inherit the
    filter, which cannot match them.
    """
    check()
    steps = []
    if 0 < len(ports) <= _MAX_JUMP:
        # The filter sees the segment from its TCP header on, which begins with the source port.
        steps.append((packets.LOAD_SHORT, 0, 0, 0))
        steps += [
            (packets.JUMP_IF_EQUAL, len(ports) - index, 0, it) for index, it in enumerate(ports)
        ]
        steps.append(packets.KEEP)
    packets.attach_filter(listener, [*steps, packets.DROP])


def rebuild(server: tuple[str, int], state: TcpState) -> socket.socket:
    """A socket in repair mode, which may be made before the address is here."""
    sock = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        _set(sock, _REPAIR, 1)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 1)
        for queue, number in ((_RECEIVE_QUEUE, state.receive_from), (_SEND_QUEUE, state.send_from)):
            _set(sock, _REPAIR_QUEUE, queue)
            _set(sock, _QUEUE_SEQ, number)
        # The size of segments is worked out on connecting, which is before the options can be set.
        _set(sock, socket.TCP_MAXSEG, min(state.mss, _LARGEST_MSS))
        sock.bind(server)
        sock.connect(state.client)
        options = [_OPTION_MSS, state.mss]
        options += [_OPTION_SCALE, state.send_scale | state.receive_scale << 16]
        options += [_OPTION_SACK, 0] * state.sack
        options += [_OPTION_TIMESTAMP, 0] * (state.clock is not None)
        sock.setsockopt(_TCP, _REPAIR_OPTIONS, struct.pack(f"{len(options)}I", *options))
        if state.clock is not None:
            # Since Linux 6.7 the lowest bit is no part of the time.
            _set(sock, _TIMESTAMP, (state.clock + 2) & 0xFFFFFFFE)
        sock.setsockopt(_TCP, _REPAIR_WINDOW, _WINDOW.pack(*state.window))
        _refill(sock, state.in_flight)
        _set(sock, _REPAIR_QUEUE, _NO_QUEUE)
    except (OSError, struct.error):
        sock.close()
        raise
    return sock


def release(sock: socket.socket) -> None:
    """Call it once the address is here."""
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TRANSPARENT, 0)
    _leave_repair(sock)


def _leave_repair(sock: socket.socket) -> None:
    try:
        _set(sock, _REPAIR, _OFF_WITHOUT_PROBE)
    except OSError:  # before Linux 4.18
        _set(sock, _REPAIR, 0)
    # Leaving repair mode clears this, without which a restarted worker could not listen.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)


def _refill(sock: socket.socket, in_flight: bytes) -> None:
    room = 2 * len(in_flight)
    if room > sock.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF):
        try:
            sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, room)
        except PermissionError:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, room)
        with contextlib.suppress(OSError):  # lets the kernel tune it again, since Linux 5.14
            sock.setsockopt(socket.SOL_SOCKET, _SO_BUF_LOCK, 0)
    rest = memoryview(in_flight)
    while rest:
        rest = rest[sock.send(rest) :]


def _read_queue(sock: socket.socket, queue: int, size: int) -> tuple[int, bytes]:
    """The sequence number at its end, and its last `size` bytes."""
    _set(sock, _REPAIR_QUEUE, queue)
    try:
        end = _get(sock, _QUEUE_SEQ)
        # The send queue may still hold the acknowledged start of its first segment.
        room = size + _LARGEST_SEGMENT * (queue == _SEND_QUEUE)
        data = sock.recv(room, socket.MSG_PEEK | socket.MSG_DONTWAIT) if size else b""
    finally:
        _set(sock, _REPAIR_QUEUE, _NO_QUEUE)
    if len(data) < size:
        raise OSError(errno.EAGAIN, "its queues changed while they were read")
    return end, data[len(data) - size :]


def _counts(sock: socket.socket) -> list[int]:
    return [queued(sock, each) for each in Queue]


def _get(sock: socket.socket, option: int) -> int:
    return sock.getsockopt(_TCP, option) % 2**32


def _set(sock: socket.socket, option: int, value: int) -> None:
    sock.setsockopt(_TCP, option, _NUMBER.pack(value))
