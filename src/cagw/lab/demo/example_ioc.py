"""The demo's IOC.

It serves on the address given, or on loopback, at the port in EPICS_CA_SERVER_PORT.
"""

import math
import sys
import time
from typing import Any

from caproto import ChannelDouble, ChannelEnum, ChannelInteger, ChannelString
from caproto.asyncio.server import run

_PERIOD = 0.1
_SAMPLES = 100

_counter = ChannelInteger(value=0)
_temperature = ChannelDouble(value=20.0, units="degC", precision=2)
_setpoint = ChannelDouble(value=25.0, units="degC", precision=1)
_wave = ChannelDouble(value=[0.0] * _SAMPLES, max_length=_SAMPLES)

DATABASE = {
    "demo:counter": _counter,
    "demo:temperature": _temperature,
    "demo:setpoint": _setpoint,
    "demo:wave": _wave,
    "demo:mode": ChannelEnum(value="Standby", enum_strings=("Off", "Standby", "Run")),
    "demo:message": ChannelString(value="Hello from the IOC"),
}


async def _simulate(async_lib: Any) -> None:
    while True:
        await async_lib.library.sleep(_PERIOD)
        await _counter.write(_counter.value + 1)
        await _temperature.write(_temperature.value + (_setpoint.value - _temperature.value) / 50)
        await _wave.write(
            [math.sin(time.time() + i * math.tau / _SAMPLES) for i in range(_SAMPLES)]
        )


if __name__ == "__main__":
    run(DATABASE, interfaces=sys.argv[1:] or ["127.0.0.1"], startup_hook=_simulate)
