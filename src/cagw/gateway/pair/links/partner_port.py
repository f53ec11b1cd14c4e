"""The TCP port on which each worker calls the other. A call's first frame says what it is for."""

import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping

import trio
from pydantic import ValidationError

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.gateway.net.ports import take_tcp
from cagw.gateway.pair.links.partner_link import BrokenLinkError, Link
from cagw.gateway.setup.options import Service

log = logging.getLogger(__name__)

BROKEN = (OSError, trio.BrokenResourceError, trio.TooSlowError, BrokenLinkError, ValidationError)
# In silences.
PATIENCE = 10
_MAX_STRANGERS = 8

# Given the link, and the address that it comes from.
Handler = Callable[[Link, str], Awaitable[None]]


def described(error: BaseException) -> str:
    if isinstance(error, trio.TooSlowError):
        return "it does not answer"
    if isinstance(error, ValidationError):
        return "it sent a message that this release does not know"
    return getattr(error, "strerror", None) or str(error) or "the connection broke"


async def connect(service: Service, path: int, patience: float) -> trio.SocketStream:
    """Linux repeats a lost SYN only after 1 s, so this calls twice within one silence."""
    try:
        return await _call(service, path, patience)
    except trio.TooSlowError:
        return await _call(service, path, patience)


async def connect_by_any(service: Service, head_start: float, patience: float) -> trio.SocketStream:
    """Each path is tried when the one before it has failed, or has had its head start."""
    streams: list[trio.SocketStream] = []
    errors: list[str] = []

    async def attempt(path: int, has_failed: trio.Event) -> None:
        try:
            streams.append(await connect(service, path, patience))
            nursery.cancel_scope.cancel()
        except BROKEN as error:
            errors.append(described(error))
            has_failed.set()

    async with trio.open_nursery() as nursery:
        for path in range(len(service.paths)):
            nursery.start_soon(attempt, path, has_failed := trio.Event())
            with trio.move_on_after(head_start):
                await has_failed.wait()
    for surplus in streams[1:]:
        surplus.socket.close()
    if not streams:
        raise BrokenLinkError(errors[-1])
    return streams[0]


async def _call(service: Service, path: int, patience: float) -> trio.SocketStream:
    sock, (own, partner) = trio.socket.socket(), service.paths[path]
    try:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(patience * 1000))
        await sock.bind((own, 0))
        with trio.fail_after(service.silence / 2):
            await sock.connect((partner, service.link_port))
    except BaseException:
        sock.close()
        raise
    return trio.SocketStream(sock)


@contextlib.asynccontextmanager
async def calling(
    service: Service, stream: trio.SocketStream, purpose: bytes
) -> AsyncIterator[Link]:
    async with stream:
        link = Link(stream, PATIENCE * service.silence)
        await link.open(service.key, service.own, service.partner)
        await link.send(purpose)
        yield link


class PartnerPort:
    """Accepts only the partner's addresses, and only a few calls that have yet to be proved."""

    def __init__(self, service: Service, handlers: Mapping[bytes, Handler]) -> None:
        self._service = service
        self._handlers = handlers
        self._listeners = [(_listen(own, service.link_port), it) for own, it in service.paths]
        self._strangers: set[trio.socket.SocketType] = set()
        self._third: tuple[str, str] | None = None
        self._news = trio.Event()

    def add_path(self, own: str, partner: str) -> None:
        """Over the IOCs' network. It replaces any that was added before."""
        is_new = own not in (it for it, _ in self._service.paths[: len(self._listeners)])
        if own and partner and is_new and (own, partner) != self._third:
            self._third = own, partner
            self._news.set()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for listener, partner in self._listeners:
                nursery.start_soon(self._accept, listener, partner)
            while True:
                await self._news.wait()
                self._news = trio.Event()
                await self._serve_third()

    async def _serve_third(self) -> None:
        """Returns when it has changed."""
        assert self._third is not None
        service, (own, partner) = self._service, self._third
        service.paths[len(self._listeners) :] = [self._third]
        try:
            listener = _listen(own, service.link_port)
        except UserError as error:
            log.warning("%s", error)
            return
        with listener:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._accept, listener, partner)
                await self._news.wait()
                nursery.cancel_scope.cancel()

    async def _accept(self, listener: trio.socket.SocketType, partner: str) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    sock, (host, _) = await listener.accept()
                except OSError:
                    await trio.sleep(self._service.silence)
                    continue
                if host == partner and len(self._strangers) < _MAX_STRANGERS:
                    self._strangers.add(sock)
                    nursery.start_soon(self._answer, sock, host)
                else:
                    sock.close()

    async def _answer(self, sock: trio.socket.SocketType, host: str) -> None:
        service = self._service
        try:
            with sock:
                link = Link(trio.SocketStream(sock), PATIENCE * service.silence)
                with trio.fail_after(PATIENCE * service.silence):
                    await link.open(service.key, service.own, service.partner)
                    handler = self._handlers.get(await link.receive())
                self._strangers.discard(sock)
                if handler:
                    await handler(link, host)
        except* (BrokenLinkError, ValidationError) as group:
            log.warning("the partner's worker at %s: %s", host, described(group.exceptions[0]))
        except* BROKEN:
            pass
        finally:
            self._strangers.discard(sock)


def _listen(host: str, port: int) -> trio.socket.SocketType:
    try:
        sock = take_tcp(Address(host, port), may_be_absent=True)
    except OSError as error:
        raise UserError(
            f"pair.heartbeat_port: cannot listen on TCP {host}:{port}: {error.strerror}; "
            "choose another port"
        ) from None
    return trio.socket.from_stdlib_socket(sock)
