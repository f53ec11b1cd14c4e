"""caproto's threading client, with the calls of `Libca`."""

import array
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

import caproto
from caproto.threading.client import Context, VirtualCircuitManager

from cagw.ca import dbr
from cagw.lab.clients.libca import OnValue

_PIECE_BYTES = 2**14


def mend_caproto() -> None:
    """Works around four faults that caproto's threading client shows against any server."""
    received, sending = VirtualCircuitManager.received, threading.Lock()

    def received_in_pieces(manager: Any, data: bytes, address: object) -> Any:
        # caproto fails if it reads the server's version before it has sent its own.
        while manager.circuit.states[caproto.SERVER] is caproto.IDLE:
            time.sleep(0.001)
        # caproto copies the rest of its input for each message, so it never catches up.
        for start in range(0, len(data) or 1, _PIECE_BYTES):
            outcome = received(manager, data[start : start + _PIECE_BYTES], address)
        return outcome

    def send_all(manager: Any, *commands: object, extra: object = None) -> None:
        """caproto sends half of a large write, and no more, if the socket's buffer fills."""
        if (sock := manager.socket) is not None:
            with sending:
                rest = memoryview(b"".join(manager.circuit.send(*commands, extra=extra)))
                while rest:
                    try:
                        rest = rest[sock.send(rest) :]
                    except BlockingIOError:
                        time.sleep(0.001)

    VirtualCircuitManager.received, VirtualCircuitManager.send = received_in_pieces, send_all
    # After a reset caproto reads its last input again, and logs a traceback.
    logging.getLogger("caproto").setLevel(logging.CRITICAL)


class Caproto:
    """One context of caproto's. Callbacks come in caproto's own threads, and are kept here."""

    def __init__(self, on_disconnect: Callable[[int], None]) -> None:
        mend_caproto()
        self._context = Context()
        self._on_disconnect = on_disconnect
        # caproto holds callbacks by weak references.
        self._kept: list[object] = []

    def open(self, name: str, priority: int = 0) -> Any:
        on_state = self._on_state
        return self._context.get_pvs(name, priority=priority, connection_state_callback=on_state)[0]

    def monitor(self, channel: Any, dtype: int, on_value: OnValue) -> None:
        def on_event(subscription: object, event: Any) -> None:
            is_number = dtype == dbr.DOUBLE
            on_value(array.array("d", event.data).tobytes() if is_number else bytes(event.data))

        self._kept.append(on_event)
        channel.subscribe(data_type=dtype, data_count=0).add_callback(on_event)

    def put(
        self, channel: Any, dtype: int, value: bytes, on_done: Callable[[bool], None] | None = None
    ) -> bool:
        def on_answer(answer: Any) -> None:
            if on_done:
                on_done(bool(answer.status.success))

        if not channel.connected:
            return False
        data = list(array.array("d", value)) if dtype == dbr.DOUBLE else value
        callback = on_answer if on_done else None
        try:
            channel.write(data, wait=False, callback=callback, timeout=30, data_type=dtype)
        except (caproto.CaprotoError, OSError):
            return False
        return True

    def flush(self) -> None:
        """caproto sends each request at once, so there is nothing to flush."""

    def _on_state(self, channel: Any, state: str) -> None:
        if state == "disconnected":
            self._on_disconnect(channel.priority)
