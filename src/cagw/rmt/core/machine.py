"""The six states of a node, as a pure function of what it knows of itself and its partner.

Theory of operation:

- A node serves in MASTER and MASTER_IO_FAIL. The IO_FAIL states mean that a driver is failing.
- A slave takes over when its partner is silent, or has stepped down *and* stopped its drivers.
- With an arbiter or a fence, silence is not enough: `safeguards.py` must allow the takeover too.
- A master steps down only on command or for a healthier partner. When both are equally ill,
  service goes on, and a node that recovers takes nothing back.
- A drained node ranks below any partner that can serve, whatever its own health.
- When both nodes or neither claim the role, the higher rank has it: health, then term, then
  the order in the configuration. The term rises with each takeover, so the newer master stays.
  While the role is flapping it falls instead, so heartbeats that come and go move nothing more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum


class State(StrEnum):
    INITIAL = "INITIAL"
    MASTER = "MASTER"
    SLAVE = "SLAVE"
    CMD_TO_FAIL = "CMD_TO_FAIL"
    MASTER_IO_FAIL = "MASTER_IO_FAIL"
    SLAVE_IO_FAIL = "SLAVE_IO_FAIL"


SERVING = (State.MASTER, State.MASTER_IO_FAIL)
STANDING_BY = (State.SLAVE, State.SLAVE_IO_FAIL)
_UNSAFE = "waiting for the arbiter or the fence"


class Health(IntEnum):
    """From the worst to the best. The gaps leave room on the wire for a later release."""

    DOWN = 0  # cannot serve at all
    ISOLATED = 10  # cut off from both the clients and the IOCs
    CUT_OFF = 20  # from one of them
    DEGRADED = 30  # can serve, with a driver failing
    FIT = 40


class Drain(IntEnum):
    NONE = 0
    ORDERED = 1
    STOPPING = 2  # one of its daemons is about to stop
    FORCED = 3  # it does not serve even if its partner cannot


_HIGHEST_RANKS = {
    Drain.NONE: Health.FIT,
    Drain.ORDERED: Health.CUT_OFF + 2,
    Drain.STOPPING: Health.CUT_OFF + 1,
    Drain.FORCED: Health.DOWN + 1,
}


def rank_of(health: Health, drain: Drain) -> int:
    return min(health, _HIGHEST_RANKS[drain])


@dataclass(frozen=True, slots=True)
class Own:
    """All that a decision may know of this node."""

    state: State
    health: Health
    term: int
    first: bool
    starting: bool = False  # drivers and partner are still being given time to appear
    commanded: bool = False  # an operator has asked for a failover
    handover_overdue: bool = False
    leaving: bool = False
    paused: bool = False
    patient: bool = False  # the partner has not been healthier for long enough
    flapping: bool = False  # the role has moved lately
    drain: Drain = Drain.NONE
    barred: bool = False  # it has neither its partner's ear nor the arbiter's lease
    may_take_over: bool = True  # from a silent partner, as far as the arbiter and the fence go

    @property
    def rank(self) -> int:
        return rank_of(self.health, self.drain)


@dataclass(frozen=True, slots=True)
class Partner:
    """All that a decision may know of the partner, from its last heartbeat."""

    state: State
    health: Health
    term: int
    running: bool = False  # its drivers may still be serving
    deaf: bool = False  # we hear it, and it does not hear us
    drain: Drain = Drain.NONE

    @property
    def rank(self) -> int:
        return rank_of(self.health, self.drain)


@dataclass(frozen=True, slots=True)
class Decision:
    """`reason` is for operators. Most clients show only 39 characters of its status PV."""

    state: State
    term: int
    reason: str


def decide(own: Own, partner: Partner | None) -> Decision:
    """`partner` is None when it is silent on every path."""
    if own.leaving:
        return Decision(State.SLAVE_IO_FAIL, own.term, "rmtd is stopping")
    if own.drain is Drain.FORCED:
        return _stand_by(own, own.term, "this node is drained by force")
    if own.barred:
        if own.starting and own.state is State.INITIAL:
            return Decision(State.INITIAL, own.term, "waiting for the partner")
        return replace(_stand_by(own, own.term, ""), reason="it lacks the arbiter's lease")
    if is_as_good_as_silent(partner, own):
        partner = None
    return _RULES[own.state](own, partner)


def is_as_good_as_silent(partner: Partner | None, own: Own) -> bool:
    """A deaf partner that is cut off serves nobody, and cannot be told to step down."""
    return bool(partner and partner.deaf and partner.health <= Health.CUT_OFF < own.health)


def refuse_failover(own: Own, partner: Partner | None) -> str | None:
    """Why an operator's failover cannot go ahead, from either node, and after "; " the remedy."""
    is_master = own.state in SERVING
    if partner is None:
        remedy = "check that its host is up and runs rmtd"
        if own.paused and not is_master:
            remedy = "run `rmtctl resume` to make this node master"
        return f"the partner is silent on both paths; {remedy}"
    if partner.deaf:
        return "the partner does not hear this node; run `rmtctl doctor` on both hosts"
    if State.CMD_TO_FAIL in (own.state, partner.state):
        return "a failover is under way; wait for it to end"
    successor, name = (partner, "the partner") if is_master else (own, "this node")
    if successor.drain:
        return f"{name} is drained; run `rmtctl undrain` on it first"
    if successor.state is not State.SLAVE:
        remedy = "wait for it to start" if successor.state is State.INITIAL else "repair it first"
        return f"{name} is {successor.state}; {remedy}"
    if not is_master and partner.state not in SERVING:
        return f"the partner is {partner.state}, not master; `rmtctl status` there says why"
    return None


def refuse_drain(partner: Partner | None) -> str | None:
    if partner is None:
        return "the partner is silent on both paths"
    if partner.deaf:
        return "the partner does not hear this node"
    if partner.drain:
        return "the partner is drained"
    if partner.state is State.INITIAL:
        return "the partner is still starting"
    return None if partner.health is Health.FIT else "the partner is not fit"


def _initial(own: Own, partner: Partner | None) -> Decision:
    if own.starting:
        if own.health is not Health.FIT:
            return Decision(State.INITIAL, own.term, "waiting for the drivers")
        # The first node wins a tie even if it is a little slower to start.
        if partner is None or (partner.state is State.INITIAL and partner.health < own.health):
            return Decision(State.INITIAL, own.term, "waiting for the partner")
    return _slave(own, partner)


def _slave(own: Own, partner: Partner | None) -> Decision:
    if partner is None:
        if own.paused:
            return _stand_by(own, own.term, "automatic failover is paused")
        if not own.may_take_over:
            return _stand_by(own, own.term, _UNSAFE)
        decision = _take_over(own, 0, "the partner is silent on both paths")
        return replace(decision, term=own.term - 1) if own.flapping else decision
    if partner.state in SERVING:
        return _stand_by(own, partner.term, "the partner is master")
    if partner.state is State.CMD_TO_FAIL:
        entitled, reason = own.health is Health.FIT, "the partner handed over on command"
    elif own.paused and partner.state in STANDING_BY and own.state is State.INITIAL:
        entitled, reason = True, "the pause kept the role for this node"
    elif own.paused and own.state is not State.INITIAL:
        # The master is stopping or restarting, and is to have the role back.
        is_away = partner.state is State.INITIAL or partner.health is Health.DOWN
        is_away &= not partner.drain
        entitled, reason = _outranks(own, partner) and not is_away, _why_outranks(own, partner)
    else:
        entitled, reason = _outranks(own, partner), _why_outranks(own, partner)
    if entitled and not partner.running:
        return _take_over(own, partner.term, reason)
    if entitled and own.state is State.INITIAL:
        return Decision(State.INITIAL, own.term, "waiting for the partner's drivers to stop")
    return _stand_by(own, own.term, "the partner is to be master")


def _master(own: Own, partner: Partner | None) -> Decision:
    if partner is None:
        # A node that serves nobody earns no claim against a partner that it cannot hear.
        return _serve(own, 0 if own.health <= Health.CUT_OFF else own.term)
    if partner.state in SERVING:
        if partner.deaf:
            return _stand_by(own, partner.term, "the partner is master and cannot hear this node")
        if not _outranks(own, partner):
            return _stand_by(own, partner.term, "both were master, and the partner ranks higher")
    elif partner.state in STANDING_BY:
        may_give_way = own.state is State.MASTER_IO_FAIL and not (own.paused or own.patient)
        if own.drain and partner.rank > own.rank:
            return _stand_by(own, own.term, "this node is drained")
        if may_give_way and partner.rank > own.rank:
            return _stand_by(own, own.term, "the partner is healthier")
        if own.commanded and refuse_failover(own, partner) is None:
            return Decision(State.CMD_TO_FAIL, own.term, "an operator asked for a failover")
    return _serve(own, own.term)


def _cmd_to_fail(own: Own, partner: Partner | None) -> Decision:
    if partner is None:
        if not own.may_take_over:
            return _stand_by(own, own.term, _UNSAFE)
        return _take_over(own, 0, "failover abandoned: the partner fell silent")
    if partner.state in SERVING:
        return _stand_by(own, partner.term, "the partner took over on command")
    if partner.state is not State.SLAVE:
        return _take_over(own, partner.term, f"failover abandoned: the partner is {partner.state}")
    if own.handover_overdue:
        return _take_over(own, partner.term, "failover abandoned: the partner did not take over")
    return Decision(State.CMD_TO_FAIL, own.term, "waiting for the partner to take over")


_RULES: dict[State, Callable[[Own, Partner | None], Decision]] = {
    State.INITIAL: _initial,
    State.SLAVE: _slave,
    State.SLAVE_IO_FAIL: _slave,
    State.MASTER: _master,
    State.MASTER_IO_FAIL: _master,
    State.CMD_TO_FAIL: _cmd_to_fail,
}


def _outranks(own: Own, partner: Partner) -> bool:
    return (own.rank, own.term, own.first) > (partner.rank, partner.term, not own.first)


def _why_outranks(own: Own, partner: Partner) -> str:
    if own.rank > partner.rank:
        return "the partner is drained" if partner.drain else "the partner is less healthy"
    if own.term > partner.term:
        return "the partner has restarted"
    return "a tie goes to the first node in [nodes]"


def _take_over(own: Own, partner_term: int, reason: str) -> Decision:
    return Decision(_serve(own, 0).state, max(own.term, partner_term) + 1, reason)


def _serve(own: Own, term: int) -> Decision:
    if own.health is Health.FIT:
        return Decision(State.MASTER, term, "every driver is healthy")
    return Decision(State.MASTER_IO_FAIL, term, "a driver is failing")


def _stand_by(own: Own, term: int, reason: str) -> Decision:
    if own.health is Health.FIT:
        recovered = own.state is State.SLAVE_IO_FAIL
        return Decision(State.SLAVE, term, "every driver is healthy" if recovered else reason)
    failed = own.state is State.SLAVE
    return Decision(State.SLAVE_IO_FAIL, term, "a driver is failing" if failed else reason)
