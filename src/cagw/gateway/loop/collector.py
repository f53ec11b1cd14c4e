"""Collects garbage in steps that stay short however many PVs there are.

Python's own full collection walks through every object, which takes seconds at 300,000 PVs. Here
objects that have survived in numbers are frozen, and never walked again. A frozen object is still
freed when nothing refers to it, so whatever lasts (a PV, a circuit, a channel, a subscription) has
to break its own cycles when it ends. Tests hold them to that. While a full collection is quick
there is still one now and then, for the odd cycle of others', such as an exception's.
"""

import contextlib
import gc
import sys
from collections.abc import AsyncIterator, Callable
from typing import NoReturn

import trio

from cagw.gateway.loop.deadlines import next_beat

_SECONDS = 0.25
_OBJECTS = 20_000
# Clients wait for a long chore, such as a takeover, so a collection had better come after it.
_OBJECTS_IF_BUSY = 300_000
# About 40,000 PVs.
_SMALL_HEAP_BLOCKS = 1_000_000
_THAW_AFTER_FREEZES = 50


async def collect_garbage(is_busy: Callable[[], bool]) -> NoReturn:
    gc.freeze()
    gc.disable()
    freezes = 0
    while True:
        await next_beat(_SECONDS)
        if gc.get_count()[0] > (_OBJECTS_IF_BUSY if is_busy() else _OBJECTS):
            if freezes >= _THAW_AFTER_FREEZES and sys.getallocatedblocks() < _SMALL_HEAP_BLOCKS:
                freezes = 0
                gc.unfreeze()
            gc.collect()
            if len(gc.get_objects()) > _OBJECTS:
                freezes += 1
                gc.freeze()


@contextlib.asynccontextmanager
async def side_tasks() -> AsyncIterator[trio.Nursery]:
    """They end with the block. Its exception goes around the nursery, which would make a cycle."""
    errors = []
    try:
        async with trio.open_nursery() as nursery:
            try:
                yield nursery
            except Exception as error:
                errors.append(error)
            nursery.cancel_scope.cancel()
        if errors:
            raise errors[0]
    finally:
        errors.clear()
