"""Serves the metrics over HTTP: one request a connection, and few enough to trouble nobody."""

import socket
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import NoReturn

import h11
import trio

from cagw.ca.addresses import Address
from cagw.errors import UserError
from cagw.gateway.net.ports import take_tcp

MAX_CONNECTIONS = 16
MAX_REQUEST_BYTES = 8192
REQUESTS_PER_SECOND = 20
_SECONDS = 5.0
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def listen(address: Address, may_come_later: bool, source: str = "-metrics_port") -> socket.socket:
    try:
        return take_tcp(address, may_come_later)
    except OSError as error:
        raise UserError(
            f"{source}: cannot listen on {address}: {error.strerror}; "
            "choose another port, or another address for the metrics"
        ) from None


async def serve(sock: socket.socket, render: Callable[[], bytes]) -> NoReturn:
    with trio.socket.from_stdlib_socket(sock) as listener:
        async with trio.open_nursery() as nursery:
            while True:
                if len(nursery.child_tasks) < MAX_CONNECTIONS:
                    with suppress(OSError):
                        nursery.start_soon(_answer, (await listener.accept())[0], render)
                await trio.sleep(1 / REQUESTS_PER_SECOND)
    raise AssertionError


async def _answer(sock: trio.socket.SocketType, render: Callable[[], bytes]) -> None:
    with sock, trio.move_on_after(_SECONDS), suppress(OSError, trio.BrokenResourceError):
        stream, http = trio.SocketStream(sock), h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
        try:
            while (request := http.next_event()) is h11.NEED_DATA:
                http.receive_data(await stream.receive_some(MAX_REQUEST_BYTES))
        except h11.RemoteProtocolError as error:
            await stream.send_all(_response(http, HTTPStatus(error.error_status_hint)))
            return
        if not isinstance(request, h11.Request):
            return
        if request.method not in (b"GET", b"HEAD"):
            response = _response(http, HTTPStatus.METHOD_NOT_ALLOWED)
        elif request.target.partition(b"?")[0] != b"/metrics":
            response = _response(http, HTTPStatus.NOT_FOUND, b"", request.method == b"GET")
        else:
            response = _response(http, HTTPStatus.OK, render(), request.method == b"GET")
        await stream.send_all(response)


def _response(
    http: h11.Connection, status: HTTPStatus, body: bytes = b"", with_body: bool = True
) -> bytes:
    body = body or f"{status.phrase}; GET /metrics is all there is\n".encode()
    headers = {"Content-Type": _CONTENT_TYPE, "Content-Length": str(len(body))}
    headers |= {"Allow": "GET, HEAD", "Connection": "close"}
    head = h11.Response(status_code=status, reason=status.phrase, headers=list(headers.items()))
    return http.send(head) + body * with_body
