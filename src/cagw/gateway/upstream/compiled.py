"""Chooses between `hot.py` and its compiled form.

The name of that has a checksum of its sources, so one that is out of date is never used. The build
runs this file too, for that name.
"""

import contextlib
import importlib
import os
import zlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

PLAIN = "CAGW_PLAIN_PYTHON"
SOURCES = [Path(__file__).with_name(name) for name in ("hot.py", "hot.pxd")]


def compiled_name() -> str:
    return f"_hot_{zlib.crc32(b''.join(path.read_bytes() for path in SOURCES)):08x}"


def _load() -> ModuleType:
    if not os.environ.get(PLAIN):
        with contextlib.suppress(ImportError, OSError):
            return importlib.import_module(f"cagw.gateway.upstream.{compiled_name()}")
    return importlib.import_module("cagw.gateway.upstream.hot")


if TYPE_CHECKING:
    from cagw.gateway.upstream import hot as hot

    RELAY: str
elif __package__:
    hot = _load()
    RELAY = "plain Python" if hot.__name__.endswith(".hot") else "compiled"
