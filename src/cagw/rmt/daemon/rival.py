"""Finds out whether a partner whose heartbeats are lost answers searches all the same.

Only a master answers a search. So when every heartbeat path is blocked, as by a firewall, an
answer for one of the partner's status PVs proves a split brain. The proof raises an alarm, at
whose end this node announces its addresses again. It decides no role and moves no address, because
a search reply is not signed.
"""

import socket
from contextlib import suppress
from time import monotonic
from typing import NoReturn

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.rmt.core.machine import SERVING
from cagw.rmt.core.node import Node

_EVERY_SECONDS = 1.0


async def watch_for_rival(node: Node, source: str, partner: Address, prefix: str) -> NoReturn:
    request = wire.message(wire.Command.VERSION, 0, wire.MINOR_VERSION)
    request += wire.search_request(1, f"{prefix}:rmt:state".encode())
    while True:
        await trio.sleep(_EVERY_SECONDS)
        if node.state in SERVING and not node.watch.standing(monotonic()):
            with suppress(OSError, wire.ProtocolError), trio.move_on_after(_EVERY_SECONDS):
                await _await_answer(request, source, partner)
                node.watch.note_answering(monotonic())


async def _await_answer(request: bytes, source: str, partner: Address) -> None:
    with trio.socket.socket(type=socket.SOCK_DGRAM) as sock:
        await sock.bind((source, 0))
        await sock.connect(partner)
        await sock.send(request)
        while True:
            messages = wire.split_datagram(await sock.recv(wire.MAX_DATAGRAM))
            if any(header.command == wire.Command.SEARCH for header, _ in messages):
                return
