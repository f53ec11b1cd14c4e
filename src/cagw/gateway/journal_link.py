"""Sends this worker's journal to its partner, and receives the partner's."""

import contextlib
import logging
import math
import socket
from collections.abc import Callable
from time import monotonic
from typing import NoReturn

import trio
from pydantic import ValidationError

from cagw.errors import UserError
from cagw.gateway.journal import Circuit, Entry, entries
from cagw.gateway.listeners import IP_FREEBIND
from cagw.gateway.options import Service
from cagw.gateway.partner_link import BrokenLinkError, Link

log = logging.getLogger(__name__)

_MAX_CONNECTIONS = 8
_TRY_PRIVATE_EVERY = 2.0
_BROKEN = (OSError, trio.BrokenResourceError, trio.TooSlowError)


class JournalSender:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._open: set[Circuit] = set()
        # What the partner has not been told. None while there is no link.
        self._changes: dict[Circuit, bool] | None = None
        self._changed = trio.Event()

    def note(self, circuit: Circuit, is_open: bool) -> None:
        (self._open.add if is_open else self._open.discard)(circuit)
        if self._changes is not None:
            self._changes[circuit] = is_open
            self._changed.set()

    async def run(self) -> NoReturn:
        while True:
            for path in range(len(self._service.paths)):
                with contextlib.suppress(*_BROKEN):
                    await self._use(path)
                    break
            else:
                await trio.sleep(self._service.silence / 3)

    async def _use(self, path: int) -> None:
        """Returns when a better path works again."""
        service = self._service
        async with await self._connect(path) as stream:
            link = Link(stream, service.key, service.own)
            with trio.fail_after(service.silence):
                await link.open_as_sender()
            await link.send(Entry(fresh=True).model_dump_json().encode())
            async with trio.open_nursery() as nursery:
                if path:
                    nursery.start_soon(self._await_private, nursery.cancel_scope)
                with contextlib.suppress(*_BROKEN):
                    await self._tell(link)
                await trio.sleep(service.silence / 10)
                nursery.cancel_scope.cancel()

    async def _tell(self, link: Link) -> NoReturn:
        self._changes = dict.fromkeys(self._open, True)
        try:
            while True:
                changes, self._changes, self._changed = self._changes, {}, trio.Event()
                for entry in entries(changes):
                    await link.send(entry.model_dump_json().encode())
                with trio.move_on_after(self._service.silence / 3):
                    await self._changed.wait()
        finally:
            self._changes = None

    async def _await_private(self, using_public: trio.CancelScope) -> None:
        while True:
            await trio.sleep(_TRY_PRIVATE_EVERY)
            with contextlib.suppress(*_BROKEN):
                await (await self._connect(0)).aclose()
                using_public.cancel()

    async def _connect(self, path: int) -> trio.SocketStream:
        service, sock = self._service, trio.socket.socket()
        own, partner = service.paths[path]
        try:
            milliseconds = round(service.silence * 1000)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
            await sock.bind((own, 0))
            with trio.fail_after(service.silence):
                await sock.connect((partner, service.link_port))
        except BaseException:
            sock.close()
            raise
        return trio.SocketStream(sock)


class JournalReceiver:
    def __init__(self, service: Service, on_entry: Callable[[Entry], None]) -> None:
        self.heard_at = -math.inf
        self._service = service
        self._on_entry = on_entry
        self._listeners = [(_listen(own, service.link_port), it) for own, it in service.paths]
        self._newest = trio.CancelScope()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for listener, partner in self._listeners:
                nursery.start_soon(self._accept, listener, partner)

    async def _accept(self, listener: trio.socket.SocketType, partner: str) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    sock, (host, _) = await listener.accept()
                except OSError:
                    await trio.sleep(self._service.silence)
                    continue
                if host == partner and len(nursery.child_tasks) < _MAX_CONNECTIONS:
                    nursery.start_soon(self._hear, sock, host)
                else:
                    sock.close()

    async def _hear(self, sock: trio.socket.SocketType, host: str) -> None:
        service = self._service
        with sock, trio.CancelScope() as scope, contextlib.suppress(*_BROKEN):
            link = Link(trio.SocketStream(sock), service.key, service.partner)
            await link.open_as_receiver()
            while True:
                try:
                    with trio.fail_after(10 * service.silence):
                        entry = Entry.model_validate_json(await link.receive())
                except (BrokenLinkError, ValidationError) as error:
                    why = error if isinstance(error, BrokenLinkError) else "it cannot be read"
                    log.warning("the journal from %s: %s", host, why)
                    return
                if self._newest is not scope:
                    log.info("hearing of the partner's circuits from %s", host)
                    self._newest.cancel()
                    self._newest = scope
                self.heard_at = monotonic()
                self._on_entry(entry)


def _listen(host: str, port: int) -> trio.socket.SocketType:
    sock = socket.socket()
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
        sock.bind((host, port))
        sock.listen()
    except OSError as error:
        sock.close()
        raise UserError(
            f"pair.heartbeat_port: cannot listen on TCP {host}:{port}: {error.strerror}; "
            "choose another port"
        ) from None
    return trio.socket.from_stdlib_socket(sock)
