"""Probes the partner's kernel with TCP SYNs to the pair's port, which needs no privilege.

A SYN-ACK and a reset are both answers, and neither needs any process of the partner to run.
"""

import errno
import select
import socket
from time import monotonic
from typing import NoReturn

import trio

from cagw.rmt.core.kernel_watch import KernelWatch, Probe
from cagw.rmt.daemon.paths import LOW_DELAY, PathSocket
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.system.socket_queues import RESET_ON_CLOSE

# The last step of a handshake is held back for 200 ms, and the probe must be closed before then.
_LONGEST_SLEEP = 0.1


async def probe_kernel(supervisor: Supervisor) -> NoReturn:
    node, kernel = supervisor.node, supervisor.node.kernel
    waiting: dict[Probe, socket.socket] = {}
    pause = trio.CancelScope()

    def set_deadline() -> None:
        longest = _LONGEST_SLEEP if waiting else node.timing.silence
        pause.deadline = trio.current_time() + min(kernel.next_look - monotonic(), longest)

    supervisor.on_heartbeat = set_deadline
    try:
        while True:
            now = monotonic()
            _collect(waiting, kernel)
            if now >= kernel.next_look:
                for name in node.look_at_kernel(now):
                    if (path := supervisor.paths.get(name)) and (sock := _send(path)):
                        waiting[kernel.note_sent(name, monotonic())] = sock
                if node.doubts_partner(now):
                    supervisor.look_again()
                _collect(waiting, kernel)
                kernel.rest()
            with trio.CancelScope() as pause:
                set_deadline()
                await trio.sleep_forever()
    finally:
        for sock in waiting.values():
            sock.close()


def _send(path: PathSocket) -> socket.socket | None:
    """None if this host is short of something. A missing route or address is silence."""
    if path.partner is None:
        return None
    try:
        sock = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    except OSError:
        return None
    try:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, LOW_DELAY)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
        # The handshake is then reset before it is complete, so the partner's worker never wakes.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 1)
        sock.bind((path.own.host, 0))
        sock.connect(path.partner)
    except BlockingIOError:
        pass
    except OSError as error:
        sock.close()
        if error.errno not in (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EADDRNOTAVAIL):
            return None
    return sock


def _collect(waiting: dict[Probe, socket.socket], kernel: KernelWatch) -> None:
    """A probe that fails other than by a refusal is closed, and stays unanswered."""
    if not waiting:
        return
    poll = select.poll()
    for sock in waiting.values():
        if sock.fileno() >= 0:
            poll.register(sock, select.POLLOUT)
    ended = dict(poll.poll(0))
    for probe, sock in waiting.items():
        if sock.fileno() in ended:
            if sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) in (0, errno.ECONNREFUSED):
                kernel.note_answer(probe)
            sock.close()
    for probe in [each for each in waiting if not kernel.awaits(each)]:
        waiting.pop(probe).close()
