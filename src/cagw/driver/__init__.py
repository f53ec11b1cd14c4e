"""`rmt-driver`: the process that runs the drivers, and the interface that they implement.

This is the only process with privileges. It follows the lease from `rmtd`: it starts the drivers in
order when the node serves, and stops them in reverse when it does not (`group.py`). Each
driver is called from a thread with a time limit (`slot.py`), so one that hangs becomes a fault and
not a stall.

`builtin/` has the drivers that come with the package, and `tcp/` moves sockets for the worker. To
write a driver of your own, read `interface.py`.
"""

from cagw.driver.interface import Alarm, Context, Driver, Fault

__all__ = ["Alarm", "Context", "Driver", "Fault"]
