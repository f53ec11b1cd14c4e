"""What the gateway counts as it works, and the rates that follow."""

import time
from dataclasses import asdict, dataclass

RATE_SECONDS = 2.0


@dataclass(slots=True)
class Meters:
    ioc_events: int = 0
    other_ioc_messages: int = 0
    posts: int = 0
    # Posts that a newer one replaced before their client took them.
    superseded: int = 0
    searches: int = 0
    passes: int = 0


class Rates:
    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._since, self._counts = time.monotonic(), self._read()
        self.per_second = dict.fromkeys(self._counts, 0.0)

    def update(self, now: float) -> None:
        if now - self._since >= RATE_SECONDS:
            counts, seconds = self._read(), now - self._since
            self.per_second = {key: (counts[key] - self._counts[key]) / seconds for key in counts}
            self._since, self._counts = now, counts

    def _read(self) -> dict[str, float]:
        return {**asdict(self._meters), "cpu": time.process_time()}
