"""What a driver implements. Another package offers one under the entry point `cagw.drivers`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


class Fault(Exception):
    """Makes the node unfit. With `down`, it cannot serve at all. Any other exception is one too."""

    def __init__(self, text: str, *, down: bool = False) -> None:
        super().__init__(text)
        self.down = down


class Alarm(Exception):
    """Tells the operators, and leaves the node fit."""


@dataclass(frozen=True, slots=True)
class Context:
    node: str
    public: str
    partner_public: str
    partner_private: str
    # The configuration file's folder.
    folder: Path
    run_dir: Path
    # The driver's own `options` table.
    options: Mapping[str, Any] = field(default_factory=dict)


class Driver:
    """Override any of the calls. They run in a thread, one at a time, and may block.

    A call that raises, or outlasts `timeout`, stands as a fault until it next succeeds.
    """

    timeout = 5.0
    status_interval = 1.0
    test_interval = 60.0
    # True lets `start` and `stop` go ahead while a check is still running.
    reentrant = False

    def __init__(self, context: Context) -> None:
        """Raise ValueError for a bad option."""
        self.context = context

    def start(self) -> None:
        """The node has become master."""

    def stop(self) -> None:
        """The node is no longer master. Also the first call of all, to undo what a crash left."""

    def test_io(self) -> None:
        """A thorough check, in either role: at first, and every `test_interval` seconds."""

    def status(self) -> None:
        """A quick check, in either role, every `status_interval` seconds."""

    def shutdown(self) -> None:
        """The last call, after `stop`."""

    def start_update(self) -> None:
        """The node stands by and its partner is healthy: begin to follow the partner's data."""

    def get_update(self) -> None:
        """Fetch that data: after `start_update`, and then every `status_interval` seconds."""

    def stop_update(self) -> None:
        """The node is about to start, or its partner is no longer healthy."""

    def partner_changed(self, healthy: bool) -> None:
        """Called at first, and whenever the partner becomes healthy or stops being so."""
