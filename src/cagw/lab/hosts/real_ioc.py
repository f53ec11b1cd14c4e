"""A real IOC without pvAccess. Arguments: a database, and perhaps an access file.

It runs each line of its input as an IOC shell command, and ends with its input.
"""

import ctypes
import importlib.util
import sys
from typing import Any


def _spare_setuptools() -> None:
    """epicscorelibs needs one module of a package whose start imports setuptools, which is slow."""
    if spec := importlib.util.find_spec("setuptools_dso"):
        package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        vars(package).update(find_dso=importlib.import_module(f"{spec.name}.runtime").find_dso)


def start(database: str, access: str | None = None) -> Any:
    """Returns the module `epicscorelibs.ioc`."""
    _spare_setuptools()
    from epicscorelibs import ioc

    if access:
        ioc.dbCore.asSetFilename(access.encode())
    ioc.start_ioc(database=database)
    return ioc


def main() -> None:
    ioc = start(*sys.argv[1:3])
    for line in sys.stdin:
        ioc.ioc(line.strip())
        ctypes.CDLL(None).fflush(None)
        print("command done", flush=True)


if __name__ == "__main__":
    main()
