"""Runs `rmtd` or `rmt-driver` until it is told to stop."""

import gc
import logging
import signal
from collections.abc import Awaitable, Callable

import trio

from cagw.system import logs, systemd

log = logging.getLogger(__name__)

Stopped = Callable[[], Awaitable[None]]


def run_daemon(program: str, main: Callable[[Stopped], Awaitable[None]]) -> None:
    """`main` is given a function to call once it is ready, which returns on SIGTERM or SIGINT."""

    async def run() -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:

            async def stopped() -> None:
                systemd.notify("READY=1")
                log.info("stopping on %s", signal.Signals(await anext(signals)).name)
                systemd.notify("STOPPING=1")

            async with trio.open_nursery() as nursery:
                nursery.start_soon(systemd.feed_watchdog)
                await main(stopped)
                nursery.cancel_scope.cancel()

    logs.configure(program)
    # Otherwise every full collection walks through all that was imported.
    gc.freeze()
    try:
        trio.run(run)
    finally:
        logs.drain()
