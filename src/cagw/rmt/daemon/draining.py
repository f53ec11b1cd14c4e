"""An operator's drain and undrain, each followed to its end."""

from time import monotonic

import trio

from cagw.rmt.core.machine import SERVING, Drain, State, refuse_drain
from cagw.rmt.core.move import Stage
from cagw.rmt.core.placement import DRAIN_SECONDS
from cagw.rmt.daemon.overview import holders_of
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.rmt.ipc.messages import Outcome

_FORCE = "--force drains anyway, but may disconnect every client"
_TOO_SLOW = f"the move did not end within {DRAIN_SECONDS:g} s"


async def drain(supervisor: Supervisor, force: bool) -> Outcome:
    node, watch, placement = supervisor.node, supervisor.node.watch, supervisor.node.placement

    def obstacle() -> str | None:
        if force or (placement and placement.at(Stage.CROSSING, Stage.HANDED)):
            return None
        heard, failures = watch.standing(monotonic()), placement.failures if placement else {}
        if refusal := refuse_drain(watch.partner(monotonic())):
            return f"{refusal} ({heard.fault})" if heard and heard.fault else refusal
        return next(iter(failures.values()), None)

    def is_done() -> bool:
        has_addresses = placement and (placement.held or placement.moves or node.checkup.addresses)
        return not (has_addresses or node.state in SERVING)

    if placement:
        placement.retry_now()
    if refusal := obstacle():
        return Outcome(ok=False, text=f"drain refused: {refusal}; {_FORCE}")
    supervisor.events.add("operator", "drain by force" if force else "drain")
    if not node.drain:
        supervisor.last_move = ""
    node.set_drained(True, force)
    supervisor.step()
    with trio.move_on_after(DRAIN_SECONDS):
        await supervisor.until(lambda: is_done() or not node.drain or obstacle() is not None)
    if not is_done():
        why = obstacle() or (_TOO_SLOW if node.drain else "somebody undrained the node meanwhile")
        node.set_drained(False)
        supervisor.step()
        return Outcome(ok=False, text=f"drain failed: {why}; {_FORCE}")
    if placement is None:
        detail = "it gets no new clients, and keeps its circuits as there are no service addresses"
    else:
        detail = supervisor.last_move or "it has no service address"
    if placement and supervisor.last_move and placement.losses and not force:
        return Outcome(ok=False, text=f"{watch.node} is drained, but clients were lost; {detail}")
    return Outcome(ok=True, text=f"{watch.node} is drained; {detail}")


async def undrain(supervisor: Supervisor) -> Outcome:
    """Ends when the node has its address back, or when something stands in the way."""
    node, watch = supervisor.node, supervisor.node.watch

    def obstacle() -> str | None:
        if node.drain is not Drain.NONE:
            return "the node is being drained again"
        heard = watch.standing(monotonic())
        if node.state is not State.INITIAL and heard and heard.health > node.checkup.health:
            return node.checkup.fault
        return heard.stuck.get(watch.node) if heard and heard.drains == told else None

    def is_done() -> bool:
        holders = holders_of(node, monotonic()).get(watch.node, [watch.node])
        return holders == [watch.node] and node.state is not State.INITIAL

    def outcome(ok: bool, text: str) -> Outcome:
        """With whatever maintenance is left, since the operator means to end it."""
        if node.partner_is_drained:
            partner = watch.partner_name
            text += "" if was_drained else ", and was not drained"
            text += f"; {partner} is still drained: run rmtctl undrain on {partner}"
        if node.paused:
            text += "; automatic failover is still paused: run rmtctl resume"
        return Outcome(ok=ok, text=text)

    supervisor.events.add("operator", "undrain")
    was_away, was_drained = not is_done(), bool(node.drain)
    node.set_drained(False)
    supervisor.step()
    told = node.drain_counts
    with trio.move_on_after(DRAIN_SECONDS):
        await supervisor.until(lambda: is_done() or obstacle() is not None)
    if is_done():
        heard = watch.standing(monotonic())
        if loss := was_away and heard and heard.losses.get(watch.node):
            return outcome(False, f"{watch.node} is in service, but clients were lost; {loss}")
        return outcome(True, f"{watch.node} is in service")
    why = obstacle() or _TOO_SLOW
    text = f"{watch.node} is undrained, but its address is not back: {why}"
    return outcome(False, text if node.drain else f"{text}; it returns by itself once it can")
