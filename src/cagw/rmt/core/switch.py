"""A switch that both nodes remember, so that it outlasts the restart of either. No I/O."""


class SharedSwitch:
    """Each node tells the other how often the switch has been thrown. An odd count means on.

    The count never falls, so the higher of the two is the later. An order that was given here while
    the partner was not heard still wins when the two counts are merged.
    """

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
