"""Carries the journal. The receiver answers with how many frames it has, and what it covers."""

import contextlib
import logging
import math
import struct
from collections.abc import Callable, Collection
from time import monotonic
from typing import NoReturn, Protocol

import trio

from cagw.gateway.loop.pump import Pump
from cagw.gateway.pair.crash.journal import Journal
from cagw.gateway.pair.crash.records import Circuit
from cagw.gateway.pair.links.partner_link import FrameSocket, Link
from cagw.gateway.pair.links.partner_port import BROKEN, PATIENCE, calling, connect
from cagw.gateway.setup.options import Service

log = logging.getLogger(__name__)

JOURNAL = b"journal"
# The receiver sleeps until this much has come, so a frame that wants an answer is padded.
WAKE_BYTES = 1200
# An answer has a word for each address that the receiver covers. If the sender knows deadlines, it
# also has the receiver's time and its addresses towards the IOCs, after these marks.
CLOCK, IOC_ADDRESS = "@", "+"
_TRY_PRIVATE_EVERY = 2.0
_FRAMES = struct.Struct(">Q")


class Author(Protocol):
    def on_link(self, link: FrameSocket | None) -> None: ...
    def on_answer(self, frames: int, words: Collection[str]) -> None: ...


class JournalSender:
    """Keeps one link to the partner, by the private path whenever that works."""

    def __init__(
        self, service: Service, pump: Pump, author: Author, on_answer: Callable[[], None]
    ) -> None:
        self._service = service
        self._pump = pump
        self._author = author
        self._on_answer = on_answer

    async def run(self) -> NoReturn:
        while True:
            was_refused = False
            for path in range(len(self._service.paths)):
                try:
                    await self._use(path, was_refused)
                    break
                except* BROKEN as group:
                    was_refused = group.subgroup(ConnectionRefusedError) is not None
            await trio.sleep(self._service.silence / 6)

    async def _use(self, path: int, was_refused: bool) -> None:
        """Returns when it breaks, or a better path works again."""
        service = self._service
        stream = await connect(service, path, PATIENCE * service.silence / 3)
        # The partner may have begun to listen between the two attempts.
        if was_refused and await self._is_private_open():
            await stream.aclose()
            return
        async with calling(service, stream, JOURNAL) as link, trio.open_nursery() as nursery:
            frames = FrameSocket(self._pump, link, self._on_answers)
            try:
                if path:
                    nursery.start_soon(self._await_private, frames)
                self._author.on_link(frames)
                await frames.ended.wait()
            finally:
                frames.close()
                self._author.on_link(None)
            if frames.complaint:
                log.warning("the partner's worker: %s", frames.complaint)
            nursery.cancel_scope.cancel()

    def _on_answers(self, answers: list[bytes]) -> None:
        words = answers[-1][_FRAMES.size :].decode().split()
        self._author.on_answer(_FRAMES.unpack_from(answers[-1])[0], words)
        self._on_answer()

    async def _await_private(self, public: FrameSocket) -> None:
        while True:
            await trio.sleep(_TRY_PRIVATE_EVERY)
            if await self._is_private_open():
                public.close()

    async def _is_private_open(self) -> bool:
        with contextlib.suppress(*BROKEN):
            await (await connect(self._service, 0, self._service.silence)).aclose()
            return True
        return False


class JournalReceiver:
    """Hears one link at a time. A new link starts the journal afresh.

    The count of frames that it answers with covers only those that have been applied.
    """

    def __init__(
        self, service: Service, pump: Pump, on_news: Callable[[list[Circuit]], None]
    ) -> None:
        self.journal = Journal()
        # The addresses whose circuits this node is ready to resume.
        self.covered: set[str] = set()
        self.heard_at = -math.inf
        self._patience = PATIENCE * service.silence
        self._pump = pump
        self._on_news = on_news
        self._ioc_words = [IOC_ADDRESS + each for each in service.ioc_addresses.values()]
        self._link: FrameSocket | None = None
        self._frames = 0

    def catch_up(self) -> None:
        if self._link:
            self._link.read(is_thorough=True)

    def cover(self, address: str) -> None:
        if address not in self.covered:
            self.covered.add(address)
            if self._frames:
                self._answer()

    async def hear(self, link: Link, host: str) -> None:
        log.info("hearing of the partner's circuits from %s", host)
        if self._link:
            self._link.close()
        self.journal.start_afresh(monotonic())
        self._frames, self.heard_at = 0, monotonic()
        frames = self._link = FrameSocket(self._pump, link, self._on_frames, WAKE_BYTES)
        try:
            while not frames.ended.is_set() and monotonic() < self.heard_at + self._patience:
                heard_at = self.heard_at
                with trio.move_on_after(self._patience / PATIENCE):
                    await frames.ended.wait()
                frames.read()
                if self.heard_at > heard_at:
                    self.journal.prune(self.heard_at)
        finally:
            frames.close()
        if frames.complaint:
            log.warning("the partner's worker at %s: %s", host, frames.complaint)

    def _on_frames(self, frames: list[bytes]) -> None:
        assert self._link is not None
        now = self.heard_at = monotonic()
        try:
            news = [item for frame in frames for item in self.journal.apply(frame, now)]
        except ValueError as error:
            self._link.close(str(error))
            return
        self._frames += len(frames)
        if self.journal.is_pressing:
            self.journal.is_pressing = False
            self._pump.hurry()
        if self.journal.wants_answer or self.journal.deadline is None:
            self.journal.wants_answer = False
            self._answer()
        self._on_news(news)

    def _answer(self) -> None:
        assert self._link is not None
        words = list(self.covered)
        if self.journal.deadline is not None:
            words += [f"{CLOCK}{monotonic():.3f}", *self._ioc_words]
        self._link.send(_FRAMES.pack(self._frames) + " ".join(words).encode())
