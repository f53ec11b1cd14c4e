"""The new node's part in a move: it connects upstream, then takes the circuits over."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import trio

from cagw.ca.addresses import Address
from cagw.gateway.pair.circuits.losses import Loss
from cagw.gateway.pair.circuits.resumption import Activation, Resumer, Resumption, activate
from cagw.gateway.pair.circuits.returning_writers import ReturningWriter, rebuild, release
from cagw.gateway.pair.links.driver_link import DriverLink
from cagw.gateway.pair.move.move_link import (
    Adopted,
    Cleared,
    Conversation,
    Crossing,
    Finished,
    Offer,
    Piece,
    Ready,
    Reply,
    Reset,
    Sent,
    Withdrawn,
)
from cagw.gateway.pair.move.tails import AwaitedTail
from cagw.gateway.pair.writes.write_circuits import WriteCircuits
from cagw.system.resources import spare_descriptors

log = logging.getLogger(__name__)

_RESERVE = 8


class Arrival:
    """One move, as the new node sees it. Circuits are numbered in the order in which they came.

    A note about a circuit is applied only once that circuit has been restored, and in order.
    """

    def __init__(
        self,
        resumer: Resumer,
        writers: WriteCircuits,
        driver: DriverLink,
        ioc_driver: DriverLink | None,
        port: int,
        conversation: Conversation,
        clear_way: Callable[[], None],
    ) -> None:
        """`clear_way` closes what is left here of circuits that the partner took over.

        One of those may be coming back, and the kernel allows only one socket for a connection.
        """
        self._clear_way = clear_way
        self._resumer = resumer
        self._writers = writers
        self._driver = driver
        self._ioc_driver = ioc_driver
        self._server = Address(driver.address, port)
        self._conversation = conversation
        # By their numbers. None for one that could not be rebuilt.
        self._circuits: list[Activation | None] = []
        self._tails: dict[int, AwaitedTail] = {}

    async def run(self, offer: Offer, background: trio.Nursery) -> None:
        """What it starts in the background goes on even if the old node is lost."""
        conversation, address = self._conversation, self._server.host
        self._clear_way()
        no_repair = await self._driver.why_no_repair()
        missing = [] if no_repair else await self._resumer.connect(offer.names)
        log.info("%s is coming: connected upstream", address)
        example = missing[0] if missing else b""
        has_room = spare_descriptors() > offer.circuits + _RESERVE
        conversation.post(
            Ready(
                no_repair=no_repair,
                has_room=has_room,
                missing=len(missing),
                example=example,
                takes_tails=True,
                takes_writers=offer.ioc_address == (self._ioc_driver and self._ioc_driver.address),
            )
        )
        try:
            while not isinstance(note := await conversation.receive(), Finished):
                if isinstance(note, Crossing):
                    await self._adopt(note, background)
                elif isinstance(note, Sent):
                    count = sum(map(bool, self._circuits))
                    log.info("%s is coming: rebuilt %d circuits", address, count)
                    conversation.post(Adopted(count=count))
                elif isinstance(note, Piece):
                    if note.circuit in self._tails and self._tails[note.circuit].add(note.data):
                        del self._tails[note.circuit]
                elif isinstance(note, Reply | Cleared | Reset):
                    for activation in filter(None, self._circuits[note.circuit :][:1]):
                        activation.when_restored(partial(_apply, activation.resumption, note))
        finally:
            while self._tails:
                self._tails.popitem()[1].client.reset(Loss.LEFT_BEHIND)
            for activation in filter(None, self._circuits):
                activation.when_restored(activation.resumption.on_source_lost)
            self._circuits.clear()

    async def _adopt(self, crossing: Crossing, background: trio.Nursery) -> None:
        log.info("%s is coming: received %d circuits", self._server.host, len(crossing.circuits))
        self._clear_way()
        await trio.lowlevel.checkpoint()  # so that the driver is told to let go of them first
        sockets = await self._driver.rebuild([tcp for tcp, _ in crossing.circuits])
        batch = []
        for sock, (tcp, state) in zip(sockets, crossing.circuits, strict=True):
            if isinstance(sock, str):
                log.warning("client %s: cannot take its circuit over: %s", state.peer, sock)
                self._circuits.append(None)
                continue
            number = len(self._circuits)
            withdraw = partial(self._withdraw, number)
            resumption = self._resumer.resume(sock, self._server, state, withdraw)
            has_input = bool(state.unparsed_input)
            if size := crossing.tails.get(number):
                self._tails[number] = AwaitedTail(resumption.client, size)
                has_input = size.unparsed_input > 0
            # What was in flight has mostly arrived, and is not worth a longer pause.
            tcp = replace(tcp, in_flight=b"")
            batch.append(Activation(resumption, tcp, has_input or bool(state.waiting)))
            self._circuits.append(batch[-1])
        writers = [
            (ReturningWriter(self._writers, activation, writer), tcp)
            for number, tcp, writer in crossing.writers
            for activation in filter(None, self._circuits[number:][:1])
        ]
        background.start_soon(activate, batch, self._driver)
        if writers and self._ioc_driver:
            with trio.CancelScope(shield=True):  # their clients' routes wait for them
                rebuilt = await rebuild(writers, self._ioc_driver)
            background.start_soon(release, rebuilt, self._ioc_driver)

    def _withdraw(self, circuit: int, sid: int, ioid: int) -> None:
        self._conversation.post(Withdrawn(circuit=circuit, sid=sid, ioid=ioid))


def _apply(resumption: Resumption, note: Reply | Cleared | Reset) -> None:
    if isinstance(note, Reply):
        resumption.on_reply(note.message)
    elif isinstance(note, Cleared):
        resumption.on_cleared(note.route)
    else:
        resumption.client.reset(Loss.LEFT_BEHIND)
