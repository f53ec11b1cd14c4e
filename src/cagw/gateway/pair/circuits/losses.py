"""Why a node resets a circuit, other than in a takeover. Its status counts each of these."""

from enum import StrEnum


class Loss(StrEnum):
    DISOWNED = "the partner may have had its address meanwhile"
    CONTESTED = "its address went to the partner without it"
    MOVE_FAILED = "its move failed"
    ARRIVING = "its address moved again while it was still arriving"
    UNCOPIED = "its state could not be copied"
    LEFT_BEHIND = "its writes or its data may have been lost in a move"
    MUTE = "it did not answer after a move"
    IN_REPAIR = "rmt-driver stopped while it had the socket"
