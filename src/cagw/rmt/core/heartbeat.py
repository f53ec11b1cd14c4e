"""The heartbeat on the wire: a magic word, a JSON object, and an HMAC of both.

Neighbouring releases understand each other because a reader ignores the fields that it does not
know, a new field has a default, and a health between two known ones counts as the worse. A
field at its default is left out, to keep the datagram small, so a default can never change.
"""

import functools
import hmac
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated, Final, Literal

from pydantic import BeforeValidator, FiniteFloat, TypeAdapter, ValidationError

from cagw.rmt.core.machine import Drain, Health, State

MAGIC = b"RMT1"
_WILL_MAGIC = b"RMW1"
MAX_DATAGRAM = 4096
_SIGNATURE_BYTES = 32


class Path(StrEnum):
    """The two paths that the configuration names. The silence of either is an alarm."""

    PUBLIC = "public"
    PRIVATE = "private"


# The nodes find a third path by themselves, on the IOCs' network. A site need not let it through.
IOC_PATH: Final = "ioc"
AnyPath = Path | Literal["ioc"]
ALL_PATHS: tuple[AnyPath, ...] = (*Path, IOC_PATH)


def _known_health(number: object) -> object:
    if not isinstance(number, int):
        return number
    return max((each for each in Health if each <= number), default=Health.DOWN)


@dataclass(slots=True)
class Standing:
    """What a node tells its partner about itself."""

    state: State
    health: Annotated[Health, BeforeValidator(_known_health)]
    term: int
    running: bool
    first: bool = False
    fault: str = ""
    # The term of the master that an operator here has asked to step down.
    failover_of: int | None = None
    # How often the pair has been paused or resumed. The higher count is the later.
    pauses: int = 0
    # Of the configuration and the policy files, by part.
    digests: dict[str, str] = field(default_factory=dict)
    # The monitors whose witnesses do not answer.
    unanswered: tuple[str, ...] = ()
    # The service addresses that it claims, and those it has yet to let go of, by their home nodes.
    addresses: tuple[str, ...] = ()
    releasing: tuple[str, ...] = ()
    # Those whose circuits it has sent to the partner.
    handed: tuple[str, ...] = ()
    # Why those that should go have not.
    stuck: dict[str, str] = field(default_factory=dict)
    # For those whose last move cost circuits, what happened.
    losses: dict[str, str] = field(default_factory=dict)
    # By its own clock: when it started, and when it last gained each address.
    started: FiniteFloat = 0.0
    gained: dict[str, FiniteFloat] = field(default_factory=dict)
    # Of the last time that it was without the partner: how many clients it heard from, if it can
    # tell, and whether it may have gone on with any of the partner's circuits.
    reach: int | None = None
    went_on: bool = True
    drain: Drain = Drain.NONE
    # How often each node has been drained or undrained. The higher count is the later.
    drains: dict[str, int] = field(default_factory=dict)
    # Its fixed address on the IOCs' network, if it knows one.
    ioc_address: str = ""
    # It may be presumed lost before it is silent, and knows how to give way if that was wrong.
    quick: bool = False
    # It presumes its partner lost.
    alone: bool = False


@dataclass(slots=True)
class Heartbeat:
    """One datagram. Its field names are on the wire, so they cannot change.

    `session` and `sent` say which run of `rmtd` sent it, and when by that host's clock. `answer`
    repeats the partner's `challenge`. `heard_session` and `heard` name the partner's last heartbeat
    that the sender has, which tells the partner that it is heard.
    """

    node: str
    path: AnyPath
    session: int
    sent: FiniteFloat
    challenge: int
    answer: int
    heard_session: int
    heard: FiniteFloat
    standing: Standing


# The processes that take orders from the `rmtd` of a node with service addresses.
FOLLOWERS = ("worker", "rmt-driver")


@dataclass(frozen=True, slots=True)
class Will:
    """Says that a follower has lost the `rmtd` of that session, and has let go of every address.

    `rmtd` signs it beforehand, and leaves it with the follower to send.
    """

    node: str
    session: int
    follower: str


@functools.cache
def _codec(magic: bytes) -> TypeAdapter[Heartbeat | Will]:
    """It is built on first use, because only `rmtd` needs it."""
    return TypeAdapter(Heartbeat if magic == MAGIC else Will)


def seal(message: Heartbeat | Will, key: bytes) -> bytes:
    magic = MAGIC if isinstance(message, Heartbeat) else _WILL_MAGIC
    body = magic + _codec(magic).dump_json(message, exclude_defaults=True)
    return body + hmac.digest(key, body, "sha256")


def unseal(datagram: bytes, key: bytes) -> Heartbeat | Will | None:
    body, signature = datagram[:-_SIGNATURE_BYTES], datagram[-_SIGNATURE_BYTES:]
    magic = body[: len(MAGIC)]
    if magic not in (MAGIC, _WILL_MAGIC) or not hmac.compare_digest(
        signature, hmac.digest(key, body, "sha256")
    ):
        return None
    try:
        return _codec(magic).validate_json(body[len(MAGIC) :])
    except ValidationError:
        return None
