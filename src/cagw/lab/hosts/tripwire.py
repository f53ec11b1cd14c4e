"""Runs a module, and freezes it once, as it is about to log a line that has the given text.

Arguments: the text, the module, and the module's own.
"""

import logging
import runpy
import signal
import sys
from typing import Any

HALTED = "lab: it has halted"


def main() -> None:
    texts, make_record = [sys.argv[1]], logging.getLogRecordFactory()

    def watch(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        if texts and texts[0] in record.getMessage():
            texts.clear()
            print(HALTED, flush=True)
            signal.raise_signal(signal.SIGSTOP)
        return record

    logging.setLogRecordFactory(watch)
    del sys.argv[:2]
    runpy.run_module(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
