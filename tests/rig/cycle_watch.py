"""Runs a worker that, on SIGWINCH, names the classes of ours that it has left in cycles."""

import gc
import signal

from cagw.cli.cagw import main


def report(number, frame):
    gc.unfreeze()
    gc.collect()
    kinds = {type(each) for each in gc.garbage}
    print("cycles:", sorted(it.__name__ for it in kinds if it.__module__[:4] == "cagw"), flush=True)


signal.signal(signal.SIGWINCH, report)
gc.collect()
gc.set_debug(gc.DEBUG_SAVEALL)
main()
