"""Fences: how the gateway learns that a server has taken everything sent to it so far. No I/O.

A fence is an echo request. A server handles its input in order, so its reply shows that it has
taken all the requests before the echo. Servers differ in two ways:

- The portable server (pcas) drops an echo that arrives while its output is blocked. Each echo
  therefore carries a number, and a reply passes every fence up to that number. The circuit sends
  another echo while a fence waits, in case the last one was dropped.
- Some servers (caproto's, for one) reply with zero in place of the number. The count of replies
  is then a safe lower bound: a server that has replied n times has reached echo number n.
"""

from collections import deque
from collections.abc import Callable, Iterator

from cagw.ca import wire
from cagw.ca.wire import Command, Header

OnPassed = Callable[[], None]


class Fences:
    """Always `passed <= sent`, and the fences that wait are in the order of their numbers."""

    def __init__(self) -> None:
        self.sent = self.passed = 0
        self.replies = 0
        self._waiting: deque[tuple[int, OnPassed]] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, on_passed: OnPassed | None = None) -> bytes:
        """Returns the echo to send."""
        self.sent += 1
        if on_passed:
            self._waiting.append((self.sent, on_passed))
        return wire.message(Command.ECHO, 0, 0, *divmod(self.sent, 2**32))

    def on_reply(self, echo: Header) -> Iterator[OnPassed]:
        """Yields the fences that this reply has passed."""
        self.replies += 1
        number = echo.p1 << 32 | echo.p2
        reached = max(self.passed, self.replies, number if number <= self.sent else 0)
        return self._pass(min(reached, self.sent))

    def on_closed(self) -> Iterator[OnPassed]:
        """Nothing more will be taken, so nothing can be overtaken: every fence has passed."""
        return self._pass(self.sent)

    def _pass(self, number: int) -> Iterator[OnPassed]:
        self.passed = number
        while self._waiting and self._waiting[0][0] <= number:
            yield self._waiting.popleft()[1]
