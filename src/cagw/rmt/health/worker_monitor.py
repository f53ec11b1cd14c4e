"""The worker is healthy when it answers a Channel Access request on its own port."""

import contextlib
import math
from collections.abc import Mapping
from time import monotonic

import trio

from cagw.ca import wire
from cagw.ca.addresses import Address
from cagw.ca.wire import Command
from cagw.rmt.core.exchange import Checkup
from cagw.rmt.health.monitors import ProcessMonitor
from cagw.rmt.ipc.activity import PROBE_HOST
from cagw.rmt.ipc.messages import Condition, Order

_PERIOD = 0.1
# A new connection now and then shows that it still accepts.
_ECHOES_PER_CONNECTION = 20
_ECHO = wire.message(Command.ECHO)


class WorkerMonitor(ProcessMonitor):
    """The worker is down unless it both reports to `rmtd` and answers echoes in time."""

    def __init__(self, address: Address, timeout: float) -> None:
        super().__init__("worker", timeout, lambda why: Condition(down=True, faults=(why,)))
        self._address = address
        self._period = min(_PERIOD, timeout / 4)
        self._answered_at = -math.inf
        self._pause = trio.CancelScope()

    def conditions(self, now: float) -> Mapping[str, Condition]:
        condition = super().conditions(now)[self.name]
        if not condition.faults and now - self._answered_at > self.timeout:
            fault = f"it answers no Channel Access request on {self._address}"
            condition = condition.model_copy(update={"down": True, "faults": (fault,)})
        return {self.name: condition}

    def add_to(self, checkup: Checkup, now: float) -> None:
        super().add_to(checkup, now)
        checkup.moves = self.report.moves if self.report else {}
        checkup.circuits = self.report.circuits if self.report else None

    def order(self, order: Order, now: float) -> None:
        super().order(order, now)
        self._pause.cancel()
        if now - self._answered_at > self.timeout:
            self._answered_at = -math.inf

    def discount_stall(self, now: float) -> None:
        super().discount_stall(now)
        if self._answered_at > -math.inf:
            self._answered_at = now

    async def run(self) -> None:
        while True:
            with contextlib.suppress(OSError, trio.TooSlowError):
                await self._converse()
            await trio.sleep(self._period / 2)

    async def _converse(self) -> None:
        with trio.socket.socket() as sock:
            await sock.bind((PROBE_HOST, 0))
            with trio.fail_after(self.timeout):
                await sock.connect(self._address)
            await sock.send(wire.message(Command.VERSION, 0, wire.MINOR_VERSION))
            for _ in range(_ECHOES_PER_CONNECTION):
                await sock.send(_ECHO)
                received = b""
                with trio.fail_after(self.timeout):
                    while not received.endswith(_ECHO):
                        if not (data := await sock.recv(1024)):
                            return
                        received = received[-len(_ECHO) :] + data
                self._answered_at = monotonic()
                # If it can, an echo goes with an order, so that the worker wakes once for both.
                await trio.sleep(self._period * 0.75)
                with trio.CancelScope() as self._pause:
                    await trio.sleep(self._period * 0.35)
