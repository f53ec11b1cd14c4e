"""A real IOC without pvAccess. Arguments: a database, and perhaps an access file.

It runs each line of its input as an IOC shell command, and ends with its input.
"""

import ctypes
import sys


def main() -> None:
    from epicscorelibs import ioc

    if len(sys.argv) > 2:
        ioc.dbCore.asSetFilename(sys.argv[2].encode())
    ioc.start_ioc(database=sys.argv[1])
    for line in sys.stdin:
        ioc.ioc(line.strip())
        ctypes.CDLL(None).fflush(None)
        print("command done", flush=True)


if __name__ == "__main__":
    main()
