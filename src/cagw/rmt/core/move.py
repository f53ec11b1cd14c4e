"""A move of a service address with its circuits, as `rmtd` and the worker speak of it."""

from dataclasses import dataclass
from enum import StrEnum


class Stage(StrEnum):
    """The stages of a move, in order.

    While a move is preparing, the address stays and the move can be called off. While the circuits
    are crossing, the address is on no node. Once they are handed over, it waits for the partner to
    claim it.
    """

    PREPARING = "preparing"
    CROSSING = "crossing"
    HANDED = "handed"


STAGE_SECONDS = {Stage.PREPARING: 30.0, Stage.CROSSING: 10.0, Stage.HANDED: 1.0}
MOVE_SECONDS = sum(STAGE_SECONDS.values())


@dataclass(frozen=True, slots=True)
class Move:
    number: int
    home: str
    stage: Stage
    # The address goes even if its circuits cannot.
    is_urgent: bool
    # The node has lost a network, so what it sends to an IOC may never arrive.
    is_cut_off: bool = False


@dataclass(frozen=True, slots=True)
class Progress:
    """The stage of a move that the worker has finished, and what came of it."""

    stage: Stage
    text: str = ""
    # Of preparing, the move cannot go ahead. Of crossing, circuits were lost by accident.
    failed: bool = False
