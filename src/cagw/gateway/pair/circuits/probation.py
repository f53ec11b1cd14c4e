"""Watches circuits that have come to this node, and resets those that carry nothing.

A circuit can be rebuilt without a fault and still be dead: a firewall drops it, say, or the
network has not followed the address. Neither end would be told for minutes. So for a while the
kernel keeps asking each client for an acknowledgement, even if the circuit is idle.
"""

import logging
import math
import socket
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic

import trio

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.pair.circuits.resumption import RESTORING, SILENT_CLIENT_SECONDS
from cagw.system.socket_queues import Queue, delivery, queued

log = logging.getLogger(__name__)

# Times are counted in looks, so that a stall of this process is held against no client.
_LOOK_SECONDS = 0.5
_PROBATION_LOOKS = 60
# The alarm waits for longer than it takes to make up for a lost packet, which is 1 s for ARP.
_ALARM_LOOKS = 6
_RESET_LOOKS = round(SILENT_CLIENT_SECONDS / _LOOK_SECONDS)
# How long the alarm outlasts a reset, so that a check which runs once a minute sees it.
_REMEMBER_SECONDS = 90.0
_CIRCUITS_PER_TURN = 250
# The count is Linux's largest, so that the kernel leaves the verdict to this module.
_KEEPALIVE = {socket.TCP_KEEPCNT: 127, socket.TCP_KEEPINTVL: 1, socket.TCP_KEEPIDLE: 1}


@dataclass(slots=True)
class _Record:
    usual_keepalive: dict[int, int]
    looks: int = 0
    # The latest looks in a row at which it has been waiting, and has got no further.
    stuck: int = 0
    acknowledged: int = 0


class Probation:
    """The circuits that have lately come with one address.

    A circuit has quick keepalives exactly while it is in `_records`. It leaves when it closes, or
    when its time is up and it is not stuck.
    """

    def __init__(self, address: str, on_dead: Callable[[list[ClientCircuit]], None]) -> None:
        self._address = address
        self._on_dead = on_dead
        self._records: dict[ClientCircuit, _Record] = {}
        self._is_running = False
        self._dead, self._dead_at = 0, -math.inf

    def begin(self, clients: Iterable[ClientCircuit], background: trio.Nursery) -> None:
        for client in clients:
            if known := self._records.get(client):
                known.looks = known.stuck = 0
            elif not client.closed:
                self._records[client] = _Record(_set_keepalive(client.sock, _KEEPALIVE))
        if self._records and not self._is_running:
            self._is_running = True
            background.start_soon(self._run)

    def warnings(self) -> list[str]:
        stuck = sum(
            record.stuck >= _ALARM_LOOKS and not client.closed
            for client, record in self._records.items()
        )
        texts = [f"{stuck} circuits that came with {self._address} carry nothing"] * bool(stuck)
        if monotonic() < self._dead_at + _REMEMBER_SECONDS:
            texts.append(
                f"{self._dead} circuits that came with {self._address} carried nothing, "
                "and were reset"
            )
        return [f"{text}; check the firewalls between it and the clients" for text in texts]

    async def _run(self) -> None:
        while self._records:
            await trio.sleep(_LOOK_SECONDS)
            dead = []
            for count, client in enumerate(list(self._records), 1):
                dead += [client] * self._is_dead(client)
                if count % _CIRCUITS_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
            if dead := [client for client in dead if not client.closed]:
                is_recent = monotonic() < self._dead_at + _REMEMBER_SECONDS
                self._dead, self._dead_at = self._dead * is_recent + len(dead), monotonic()
                self._on_dead(dead)
        self._is_running = False

    def _is_dead(self, client: ClientCircuit) -> bool:
        record = self._records[client]
        if client.closed:
            del self._records[client]
            return False
        is_waiting, acknowledged = _state_of(client.sock)
        is_waiting |= client.is_held_for(RESTORING)
        record.looks += 1
        record.stuck = record.stuck + 1 if is_waiting and acknowledged == record.acknowledged else 0
        record.acknowledged = acknowledged
        if record.stuck == _ALARM_LOOKS:
            log.warning(
                "%s: its circuit moved here with %s, and carries nothing; check the firewalls",
                client,
                self._address,
            )
        if record.looks >= _PROBATION_LOOKS and not record.stuck:
            _set_keepalive(client.sock, self._records.pop(client).usual_keepalive)
        return record.stuck >= _RESET_LOOKS


def _state_of(sock: socket.socket) -> tuple[bool, int]:
    """Whether the client owes an acknowledgement, and how many bytes it has acknowledged.

    A client that only does not read owes none: its window is shut, and it answers the probes.
    """
    state = delivery(sock)
    owes_data = state.has_room and queued(sock, Queue.UNACKNOWLEDGED)
    return bool(owes_data or state.probes or not state.segments_received), state.bytes_acknowledged


def _set_keepalive(sock: socket.socket, options: dict[int, int]) -> dict[int, int]:
    """Returns what they were."""
    before = {option: sock.getsockopt(socket.IPPROTO_TCP, option) for option in options}
    for option, value in options.items():
        sock.setsockopt(socket.IPPROTO_TCP, option, value)
    return before
