"""Runs a worker that, on SIGWINCH, names the classes of ours that it has left in cycles."""

import gc
import os
import signal

from cagw.cli.cagw import main


def report(number, frame):
    gc.unfreeze()
    gc.collect()
    kinds = {type(each) for each in gc.garbage}
    names = sorted(it.__name__ for it in kinds if it.__module__[:4] == "cagw")
    os.write(1, f"cycles: {names}\n".encode())  # at once, so that no line of the log gets into it


signal.signal(signal.SIGWINCH, report)
gc.collect()
gc.set_debug(gc.DEBUG_SAVEALL)
main()
