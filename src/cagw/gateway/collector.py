"""Collects garbage in steps that stay short however many PVs there are.

Python's own full collection walks through every object, which takes seconds at 300,000 PVs. Here
objects that have survived in numbers are frozen, and never walked again. A frozen object is still
freed when nothing refers to it, so whatever lasts (a PV, a circuit, a channel, a subscription) has
to break its own cycles when it ends. A test holds them to that.
"""

import gc
from typing import NoReturn

import trio

_SECONDS = 0.1
_OBJECTS = 20_000


async def collect_garbage() -> NoReturn:
    gc.freeze()
    gc.disable()
    while True:
        await trio.sleep(_SECONDS)
        if gc.get_count()[0] > _OBJECTS:
            gc.collect()
            if len(gc.get_objects()) > _OBJECTS:
                gc.freeze()
