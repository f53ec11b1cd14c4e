"""An established TCP connection as plain data, from which another host can go on with it."""

from dataclasses import dataclass
from typing import NamedTuple


class Window(NamedTuple):
    """Linux's `tcp_repair_window`."""

    snd_wl1: int
    snd_wnd: int
    max_window: int
    rcv_wnd: int
    rcv_wup: int


@dataclass(frozen=True, slots=True)
class TcpState:
    client: tuple[str, int]
    mss: int
    send_scale: int
    receive_scale: int
    sack: bool
    # Our timestamp clock, if the connection uses one.
    clock: int | None
    window: Window
    # The sequence numbers of the first byte that is not acknowledged, and of the next to come.
    send_from: int
    receive_from: int
    in_flight: bytes = b""
    # These two are for the application to take back.
    unsent: bytes = b""
    unread: bytes = b""
