"""The Unix sockets of the three daemons. Each end checks who the other is.

trio is imported by the functions that wait in it, because `rmtctl` starts sooner without it.
"""

import os
import select
import socket
import struct
from array import array
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from pydantic import ValidationError

from cagw.rmt.ipc.messages import MESSAGE, Message

SOCKET_NAME = "rmtd.sock"
DRIVER_SOCKET = "rmt-driver.sock"
WORKER_SOCKET = "cagw.sock"
MAX_MESSAGE = 120 * 1024
# Linux passes 253 descriptors in one message.
MAX_SOCKETS = 250
_IN_FILE = b"@"
_CREDENTIALS = struct.Struct("iII")
_SO_PEERGROUPS = 59


class LinkError(Exception):
    """The other end has gone, or is not to be trusted."""


class Connection:
    """One end of a Unix socket that keeps its messages apart. It never blocks on a hung peer."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self._sock = sock

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._sock.close()

    def check_peer(self, run_dir: Path) -> None:
        """Allow root, and the user and the group of this process or of the run directory."""
        credentials = self._sock.getsockopt(
            socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size
        )
        _, user, group = _CREDENTIALS.unpack(credentials)
        groups = {group}
        with suppress(OSError):
            further = self._sock.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
            groups.update(memoryview(further).cast("I"))
        folder = run_dir.stat()
        if user not in (0, os.geteuid(), folder.st_uid) and not groups & {
            os.getegid(),
            folder.st_gid,
        }:
            raise LinkError(f"user {user} is not in the group of {run_dir}")

    def send(self, message: Message) -> None:
        """Never waits: what a hung peer has no room for is dropped."""
        with suppress(OSError):
            self._sock.send(message.model_dump_json().encode(), socket.MSG_NOSIGNAL)

    def send_parcel(self, message: Message, sockets: Sequence[socket.socket] = ()) -> None:
        """A message of any size, which travels in a file, and sockets. May raise OSError."""
        with open(os.memfd_create("parcel"), "wb") as file:  # noqa: PTH123
            file.write(message.model_dump_json().encode())
            file.flush()
            descriptors = [file.fileno(), *(each.fileno() for each in sockets)]
            socket.send_fds(self._sock, [_IN_FILE], descriptors, socket.MSG_NOSIGNAL)

    async def receive(self) -> Message:
        return _parse((await self._receive(0))[0])

    async def wait_readable(self) -> None:
        import trio

        await trio.lowlevel.wait_readable(self._sock)

    def receive_now(self) -> Message | None:
        received = self._take(0)
        return received and _parse(received[0])

    async def receive_parcel(self) -> tuple[Message, list[socket.socket]]:
        return _open_parcel(*await self._receive(1 + MAX_SOCKETS))

    def block_for_parcel(self, seconds: float) -> tuple[Message, list[socket.socket]]:
        """For a process that has nothing else to do. May raise TimeoutError."""
        poll = select.poll()
        poll.register(self._sock, select.POLLIN)
        if poll.poll(seconds * 1000) and (received := self._take(1 + MAX_SOCKETS)):
            return _open_parcel(*received)
        raise TimeoutError

    async def _receive(self, most: int) -> tuple[bytes, list[int]]:
        while True:
            await self.wait_readable()
            if received := self._take(most):
                return received

    def _take(self, most: int) -> tuple[bytes, list[int]] | None:
        descriptors = array("i")
        room = socket.CMSG_LEN(most * descriptors.itemsize) if most else 0
        try:
            data, extras, _, _ = self._sock.recvmsg(MAX_MESSAGE, room, socket.MSG_CMSG_CLOEXEC)
        except BlockingIOError:
            return None
        except OSError:
            data = b""
        if not data:
            raise LinkError("it closed the connection")
        for _, _, packed in extras:
            descriptors.frombytes(packed)
        return data, list(descriptors)


def _open_parcel(data: bytes, descriptors: list[int]) -> tuple[Message, list[socket.socket]]:
    sockets: list[socket.socket] = []
    try:
        if data == _IN_FILE and descriptors:
            data = os.pread(descriptors[0], os.fstat(descriptors[0]).st_size, 0)
        message = _parse(data)
        while descriptors[1:]:
            sockets.append(socket.socket(fileno=descriptors[1]))
            del descriptors[1]
    finally:
        for descriptor in descriptors:
            os.close(descriptor)
    return message, sockets


def _parse(data: bytes) -> Message:
    try:
        return MESSAGE.validate_json(data)
    except ValidationError:
        raise LinkError(
            "it sent a message that this release does not know; upgrade the older program"
        ) from None


def connect(run_dir: Path, name: str = SOCKET_NAME) -> Connection:
    sock = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    connection = Connection(sock)
    try:
        with _short_path(run_dir, name) as path:
            sock.connect(path)
        connection.check_peer(run_dir)
    except (OSError, LinkError):
        sock.close()
        raise
    return connection


async def serve(
    listener: socket.socket, converse: Callable[[Connection], Awaitable[None]], most: int
) -> NoReturn:
    import trio

    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                connection = Connection(listener.accept()[0])
            except OSError:
                await trio.sleep(0.1)
                continue
            if len(nursery.child_tasks) < most:
                nursery.start_soon(converse, connection)
            else:
                connection.close()
    raise AssertionError


@contextmanager
def listen(run_dir: Path, name: str = SOCKET_NAME) -> Iterator[socket.socket]:
    path = run_dir / name
    run_dir.mkdir(mode=0o770, parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as sock:
        with _short_path(run_dir, name) as short:
            sock.bind(short)
        path.chmod(0o660)
        with suppress(PermissionError):
            os.chown(path, -1, run_dir.stat().st_gid)
        sock.listen()
        sock.setblocking(False)
        try:
            yield sock
        finally:
            path.unlink(missing_ok=True)


@contextmanager
def _short_path(run_dir: Path, name: str) -> Iterator[str]:
    """A socket's path may have only 107 bytes, which a deep `run_dir` exceeds."""
    descriptor = os.open(run_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{name}"
    finally:
        os.close(descriptor)
