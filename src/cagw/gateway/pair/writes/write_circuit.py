"""One client's circuit to one IOC, which carries its writes and nothing else."""

from __future__ import annotations

import logging
import select
import socket
from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple, Protocol

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Request
from cagw.gateway.upstream.ioc import IocCircuit, Lane
from cagw.gateway.upstream.iocs import Iocs

log = logging.getLogger(__name__)


class LinkState(NamedTuple):
    """The ids of one channel at the IOC. `put` is that of its open put-callback, or 0."""

    cid: int
    sid: int | None
    put: int


class Counters(NamedTuple):
    last_id: int
    echoes: int
    echo_replies: int


@dataclass(frozen=True, slots=True)
class WriterState:
    """A write circuit as plain data: all that another process needs, besides the socket."""

    ioc: Address
    version: int
    counters: Counters
    # By the sid that the client knows.
    links: dict[int, LinkState] = field(default_factory=dict)
    unparsed_input: bytes = b""
    unsent_output: bytes = b""


class Owner(Protocol):
    def on_connected(self, circuit: WriteCircuit) -> None: ...
    def on_closed(self, circuit: WriteCircuit, reason: str) -> None: ...
    def on_denied(self, circuit: WriteCircuit, channel: Channel) -> None: ...
    def on_dequeued(self, write: Request) -> None: ...
    def admits(self, circuit: WriteCircuit) -> bool: ...


class Link:
    """The channel at the IOC by which one of the client's channels writes."""

    def __init__(self, circuit: WriteCircuit, channel: Channel) -> None:
        self.channel = channel
        self.cid = 0
        self.sid: int | None = None
        self.put: Request | None = None
        # The IOC lets the shared circuit write, but not this one.
        self.is_denied = False
        self._circuit = circuit

    def state(self) -> LinkState | None:
        """One that is denied is left for the other node to try again."""
        return (
            None
            if self.is_denied
            else LinkState(self.cid, self.sid, self.put.ioid if self.put else 0)
        )

    def on_rights(self, rights: int) -> None:
        if self.sid is None:
            self.is_denied = bool(self.channel.pv.rights & ~rights & wire.WRITE_ACCESS)

    def on_created(self, sid: int, dtype: int, elements: int) -> None:
        self.sid = sid
        self._circuit.changed.add(self.channel.sid)
        if self.is_denied:
            self._circuit.owner.on_denied(self._circuit, self.channel)
        self.channel.route.wake()

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        """The write carried the client's own id, so that any node can pass its error on."""
        self.channel.reply_error(request._replace(p1=self.channel.sid), status, text)

    def on_lost(self) -> None:
        if self.sid is None and not self._circuit.closed:
            self.is_denied = True
            self._circuit.changed.add(self.channel.sid)
            self._circuit.owner.on_denied(self._circuit, self.channel)
            return
        self._circuit.unlink(self.channel)
        if self.channel.open or self.channel.requests:
            self.channel.on_lost()


class WriteCircuit(IocCircuit):
    """A write is in `waiting` from when it is given this circuit until it is sent or given up.

    Whenever its state changes, the circuit is among the pump's dirty streams for that pass, so that
    the journal sees the change.
    """

    def __init__(
        self, iocs: Iocs, sock: socket.socket, ioc: Address, client: ClientCircuit, owner: Owner
    ) -> None:
        super().__init__(iocs, sock, ioc, Lane.WRITES)
        self.client = client
        self.owner = owner
        self.links: dict[int, Link] = {}
        # The links that have changed since the journal last emptied this.
        self.changed: set[int] = set()
        self.waiting: dict[Request, None] = {}
        self.opened_at = self.used_at = monotonic()
        # Where its last write ends in its output, or None before the first.
        self.last_write_end: int | None = None
        # It has taken so long to become ready that writes no longer wait for it.
        self.is_late = False

    @property
    def has_spoken(self) -> bool:
        return self.received > 0 or self.last_write_end is not None

    @property
    def is_ready(self) -> bool:
        return self.has_spoken and self.owner.admits(self)

    @property
    def has_undelivered_writes(self) -> bool:
        return not self.closed and self.acknowledged() < (self.last_write_end or 0)

    @property
    def is_idle(self) -> bool:
        return not (self.waiting or self.requests)

    def counters(self) -> Counters:
        return Counters(self.last_id, self._fences.sent, self._fences.replies)

    def state(self) -> WriterState:
        """Without what is in its buffers."""
        links = {sid: state for sid, link in self.links.items() if (state := link.state())}
        return WriterState(self.address, self.version, self.counters(), links)

    def restore(self, state: WriterState) -> None:
        """In the place of `greet`. A channel that the client no longer has is cleared."""
        self.preload(state.unparsed_input, state.unsent_output)
        self.version, self.last_write_end = state.version, self.produced()
        self.last_id, self._fences.sent, self._fences.replies = state.counters
        for sid, (cid, ioc_sid, _) in state.links.items():
            if channel := self.client.channels.get(sid):
                link = self.links[sid] = self.channels[cid] = Link(self, channel)
                link.cid, link.sid = cid, ioc_sid
            elif ioc_sid is not None:
                self.send(wire.message(Command.CLEAR_CHANNEL, 0, 0, ioc_sid, cid))
        self.fence(None)

    def link(self, channel: Channel) -> Link:
        if (link := self.links.get(channel.sid)) is None:
            link = self.links[channel.sid] = Link(self, channel)
            link.cid = self.create_channel(link, channel.pv.name)
            self.changed.add(channel.sid)
        return link

    def unlink(self, channel: Channel) -> None:
        """That withdraws its open put-callback."""
        if link := self.links.pop(channel.sid, None):
            self.clear_channel(link.cid, link.sid)
            self.changed.add(channel.sid)
            link.put = None

    def on_dequeued(self, write: Request, is_sent: bool) -> None:
        if is_sent:
            self.used_at, self.last_write_end = self.pump.now, self.produced()
            self.writers.add(self.client)
        if write in self.waiting:
            del self.waiting[write]
            self.owner.on_dequeued(write)

    def hand_over(self) -> None:
        """Give up the socket without a word. Its put-callbacks are answered at the other node."""
        self.drop_socket()
        self._forget("it has moved", has_moved=True)

    def drop(self, reason: str) -> None:
        """The client loses nothing by that if the IOC's host has all of its writes."""
        if not self.has_undelivered_writes:
            self.writers.clear()
        self.abort(reason)

    def close(self, reason: str, at_fault: bool = False) -> None:
        """What is still held back may be sent by the other node, and so must never leave here."""
        self.set_frozen(True)
        super().close(reason, at_fault)

    def on_first_input(self) -> None:
        self.pump.soon(lambda: None if self.closed else self.owner.on_connected(self))

    def on_message(self, header: Header, payload: Payload) -> None:
        self.pump.dirty.append(self)
        if header.command == Command.WRITE_NOTIFY:
            self._take_earlier_events(header.p2)
        super().on_message(header, payload)

    def on_closed(self, reason: str, at_fault: bool) -> None:
        if self.writers:
            log.warning("%s: the circuit of %s is lost: %s", self, self.client, reason)
            self.client.cut_off(self.address)
        self._forget(reason, has_moved=False)

    def _take_earlier_events(self, ioid: int) -> None:
        """Clients expect the new value before the completion, and it comes by another circuit."""
        if isinstance(put := self.requests.get(ioid), Request) and not put.channel.circuit.closed:
            put.channel.circuit.on_ready(select.EPOLLIN)

    def _forget(self, reason: str, has_moved: bool) -> None:
        self.owner.on_closed(self, reason)
        links = list(self.links.values())
        self.channels.clear()
        for link in links:
            if link.put and has_moved:
                link.put.finish()
            elif link.put:
                link.on_lost()
        self.links.clear()
        self.client.routes[self.address].forget(self)
        self.pump.gradually(self._let_go())
