"""caproto's threading client, without two faults that it shows against any server."""

import logging
import time

import caproto
from caproto.threading.client import Context, VirtualCircuitManager

__all__ = ["Context"]

_received = VirtualCircuitManager.received


def _received_after_sending(self, *arguments):
    """It fails if it reads the server's version before it has sent its own."""
    while self.circuit.states[caproto.SERVER] is caproto.IDLE:
        time.sleep(0.001)
    return _received(self, *arguments)


VirtualCircuitManager.received = _received_after_sending
# After a reset it reads its last input again, and logs a traceback.
logging.getLogger("caproto").setLevel(logging.CRITICAL)
