"""Chooses between this folder's sources and their compiled form.

The compiled modules are in a subfolder whose name has a checksum of the sources, so a build that is
out of date is never used. The build runs this file too, for that name.
"""

import importlib
import os
import sys
import zlib
from collections.abc import MutableSequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

PLAIN = "CAGW_PLAIN_PYTHON"
PACKAGE = "cagw.gateway.relay"
MODULES = ("passes", "framing", "records", "shortcuts", "searches")
_FOLDER = Path(__file__).parent
SOURCES = [_FOLDER / (name + suffix) for name in ("octets", *MODULES) for suffix in (".py", ".pxd")]


def built_folder() -> Path:
    return _FOLDER / f"_built_{zlib.crc32(b''.join(path.read_bytes() for path in SOURCES)):08x}"


def choose_form(search_path: MutableSequence[str]) -> str:
    """Put the compiled modules ahead of the sources, if they all load. The forms do not mix."""
    folder = built_folder()
    is_built = all((folder / (name + EXTENSION_SUFFIXES[0])).exists() for name in MODULES)
    if is_built and not os.environ.get(PLAIN):
        search_path.insert(0, str(folder))
        try:
            for name in MODULES:
                importlib.import_module(f"{PACKAGE}.{name}")
        except ImportError:
            del search_path[0]
            for name in MODULES:
                sys.modules.pop(f"{PACKAGE}.{name}", None)
        else:
            return "compiled"
    return "plain Python"
