"""Gives freed memory back to the system. glibc would keep the most that was ever in use."""

import ctypes
from typing import NoReturn

import trio

_SECONDS = 10.0


async def keep_trimming() -> NoReturn:
    trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda pad: 0)
    while True:
        await trio.sleep(_SECONDS)
        trim(0)
