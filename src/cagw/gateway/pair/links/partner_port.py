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
