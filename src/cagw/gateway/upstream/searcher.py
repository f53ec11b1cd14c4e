"""Sends the gateway's searches to the IOCs and the name servers, and hears the replies."""

from collections.abc import Callable
from functools import lru_cache
from time import monotonic
from typing import NoReturn

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command, Header, ProtocolError
from cagw.gateway.loop.pump import Pump
from cagw.gateway.net.datagrams import Broadcaster
from cagw.gateway.net.resolver import AddressList
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.ioc import IocCircuit
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.pv_table import PvTable
from cagw.gateway.upstream.search_queue import SearchQueue

# A burst has to fit into an IOC's socket buffer.
DATAGRAMS_PER_SECOND = 4000
_BURST = 32
_NAME_SERVER_RETRY = 1.0
# A crowd of names that do exist may be held up for a moment too.
_HELD_UP_SECONDS = 1.0


class Searcher:
    """Paces the datagrams of `SearchQueue`, and ignores replies that name this gateway."""

    def __init__(
        self,
        pump: Pump,
        iocs: Iocs,
        queue: SearchQueue,
        table: PvTable,
        broadcaster: Broadcaster,
        name_servers: AddressList,
        tag: int,
        is_ours: Callable[[Address], bool],
    ) -> None:
        self._queue = queue
        self._table = table
        self._pump = pump
        self._iocs = iocs
        self._broadcaster = broadcaster
        self._name_servers = name_servers
        self._name_circuits: dict[Address, tuple[float, IocCircuit | None]] = {}
        self._is_ours = is_ours
        self._server = lru_cache(maxsize=1024)(self._named_server)
        # Servers ignore the last field. It lets this gateway and its partner know their own
        # searches, whichever interface those left by.
        self._version = wire.message(Command.VERSION, 0, wire.MINOR_VERSION, 0, tag)
        self._free_at = monotonic()
        iocs.on_search_reply = self._on_stream_reply
        self._pump.watch_datagrams(broadcaster.sock, self._on_datagram)

    async def run(self) -> NoReturn:
        while True:
            work = trio.Event()
            self._queue.on_work = work.set
            with trio.move_on_after(max(self._queue.next_due() - monotonic(), 0)):
                await work.wait()
            batches = self._queue.take(monotonic(), _BURST, wire.MAX_DATAGRAM - len(self._version))
            for batch in batches:
                self._broadcaster.send(self._version + batch)
            self._note_delay(monotonic())
            if batches:
                self._ask_name_servers(b"".join(batches))
                await trio.sleep(len(batches) / DATAGRAMS_PER_SECOND)

    def _note_delay(self, now: float) -> None:
        if not self._queue.is_held_up:
            self._free_at = now
        elif now > self._free_at + _HELD_UP_SECONDS:
            self._free_at = now
            self._pump.meters.overload(
                Overload.delayedSearches,
                "over %d searches a second find no IOC (-max_search_rate); report 4 says who asks",
                self._pump.limits.max_search_rate,
            )

    def _ask_name_servers(self, requests: bytes) -> None:
        for server in self._name_servers.addresses:
            retry_at, circuit = self._name_circuits.get(server, (0.0, None))
            if (circuit is None or circuit.closed) and monotonic() >= retry_at:
                circuit = None if self._is_ours(server) else self._iocs.circuit(server)
                self._name_circuits[server] = monotonic() + _NAME_SERVER_RETRY, circuit
            if circuit is None:
                continue
            circuit.is_name_server = True
            # An older server would drop the circuit. The searches restart when it has said.
            if circuit.version >= wire.TCP_SEARCH_VERSION and not circuit.congested:
                circuit.send(requests)

    def _on_datagram(self, datagram: bytes, sender: tuple[str, int]) -> None:
        try:
            for header, payload in wire.split_datagram(datagram):
                if header.command == Command.SEARCH:
                    version = wire.reply_version(payload)
                    if server := self._server(header.p1, header.dtype, version, sender):
                        self._table.on_found(header.p2, server, version)
        except ProtocolError as error:
            text = "server %s: bad search reply: %s"
            self._pump.meters.overload(Overload.badIocMessages, text, Address(*sender), error)

    def _on_stream_reply(self, header: Header, circuit: Address) -> None:
        server = Address(*wire.named_server_on_stream(header.p1, header.dtype, circuit))
        if not self._is_ours(server):
            self._table.on_found(header.p2, server, 0)

    def _named_server(
        self, address: int, port: int, version: int, sender: tuple[str, int]
    ) -> Address | None:
        server = Address(*wire.named_server(address, port, version, sender))
        return None if self._is_ours(server) else server
