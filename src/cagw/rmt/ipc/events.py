"""What has happened to a node, for its log and for `rmtctl events`."""

import logging
import time
from collections import deque

from cagw.rmt.ipc.messages import Event

log = logging.getLogger(__name__)

KEPT = 100
_MAX_CHARACTERS = 250


class Events:
    """Transitions are kept apart, so that an alarm which comes and goes pushes none out."""

    def __init__(self) -> None:
        self.count = 0
        self._transitions = deque[Event](maxlen=KEPT)
        self._others = deque[Event](maxlen=KEPT)

    def add(self, kind: str, text: str) -> None:
        self.count += 1
        event = Event(number=self.count, time=time.time(), kind=kind, text=text[:_MAX_CHARACTERS])
        # Separate calls, because each call has its own limit on lines.
        if kind == "state":
            self._transitions.append(event)
            log.info("%s", text)
        else:
            self._others.append(event)
            log.log(logging.WARNING if kind == "alarm" else logging.INFO, "%s: %s", kind, text)

    def recent(self) -> list[Event]:
        return sorted([*self._transitions, *self._others], key=lambda event: event.number)
