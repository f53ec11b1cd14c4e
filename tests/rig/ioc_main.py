"""A real IOC without pvAccess. Arguments: a database, and perhaps an access file."""

import ctypes
import sys

from epicscorelibs import ioc

if len(sys.argv) > 2:
    ioc.dbCore.asSetFilename(sys.argv[2].encode())
ioc.start_ioc(database=sys.argv[1])
for line in sys.stdin:
    ioc.ioc(line.strip())
    ctypes.CDLL(None).fflush(None)
    print("command done", flush=True)
