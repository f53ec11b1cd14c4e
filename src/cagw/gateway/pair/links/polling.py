"""Waits, off the hot path, for what the hot path does not announce."""

from collections.abc import Callable

import trio


async def until(condition: Callable[[], bool], seconds: float, period: float) -> bool:
    """False if the time ran out."""
    with trio.move_on_after(seconds):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(period)
    return condition()
