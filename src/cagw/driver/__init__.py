"""`rmt-driver`: the process that runs the drivers, and the interface that they implement."""

from cagw.driver.interface import Alarm, Context, Driver, Fault

__all__ = ["Alarm", "Context", "Driver", "Fault"]
