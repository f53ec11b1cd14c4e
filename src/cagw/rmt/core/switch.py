"""A switch that both nodes remember, so that it outlasts the restart of either. No I/O."""


class SharedSwitch:
    """Each node tells how often it has been thrown. The higher count is the later."""

    def __init__(self) -> None:
        self.count = 0
        # What was ordered here since the partner was last heard.
        self._order: bool | None = None

    @property
    def is_on(self) -> bool:
        return self.count % 2 == 1

    def set(self, on: bool) -> None:
        self.count += on != self.is_on
        self._order = on

    def hear(self, count: int) -> None:
        self.count = max(self.count, count)
        self.count += self._order not in (None, self.is_on)
        self._order = None
