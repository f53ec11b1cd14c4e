"""A driver for the tests. It notes each call, and misbehaves when a file tells it to."""

import time

from cagw.driver import Alarm, Driver, Fault

CALLS = "start stop test_io status shutdown start_update get_update stop_update partner_changed"


def _noted(call):
    def method(self, *arguments):
        folder, node = self.context.folder, self.context.node
        with (folder / f"{node}.calls").open("a") as file:
            print(call, *arguments, file=file)
        orders = folder / f"{node}.{call}"
        while (order := orders.read_text() if orders.exists() else "") in ("hang", "spin"):
            time.sleep(0.01)
            if order == "spin":  # one call into C that holds the interpreter's lock
                sum(range(2 * 10**9))
        if order:
            raise {"fault": Fault, "alarm": Alarm, "bug": KeyError}[order](order)

    return method


Noting = type("Noting", (Driver,), {call: _noted(call) for call in CALLS.split()})
