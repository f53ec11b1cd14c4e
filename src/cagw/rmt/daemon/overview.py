"""A node's status and alarms, as an operator sees them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from cagw.rmt.core.heartbeat import ALL_PATHS, IOC_PATH, Path
from cagw.rmt.core.machine import SERVING, Health, State
from cagw.rmt.ipc.messages import ArbiterStatus, Condition, IocPath, PartnerStatus, Status

if TYPE_CHECKING:
    from cagw.rmt.core.node import Node


def holders_of(node: "Node", now: float) -> dict[str, list[str]]:
    if node.placement is None:
        return {}
    watch = node.watch
    heard = None if watch.is_presumed_lost(now) else watch.standing(now)
    held = {
        watch.node: node.checkup.addresses,
        watch.partner_name: heard.addresses if heard else (),
    }
    return {home: [name for name in sorted(held) if home in held[name]] for home in sorted(held)}


def _on_their_way(node: "Node", now: float) -> list[str]:
    heard, placement = node.watch.standing(now), node.placement
    return [
        *((*placement.held, *placement.moves) if placement else ()),
        *((*heard.releasing, *heard.handed) if heard else ()),
    ]


def _why_split(node: "Node", now: float) -> str | None:
    return node.watch.why_split(now) if node.state in SERVING else None


def _why_slow(node: "Node", now: float) -> str:
    if not (node.probes_kernel and node.watch.standing(now)):
        return ""
    if not node.are_both_quick(now):
        return "the partner is of an older release, or has quick_takeover off"
    hidden = [it for it in ALL_PATHS if node.watch.hears(it, now) and not node.kernel.answers(it)]
    return f"the partner's kernel answers no probe on the {hidden[0]} path" if hidden else ""


def _arbiter_status(node: "Node") -> ArbiterStatus | None:
    if (it := node.safeguards.arbitration) is None:
        return None
    is_barred = it.is_barred and node.state is not State.INITIAL
    return ArbiterStatus(holder=it.holder, failure=it.failure, barred=is_barred)


def _safeguard_alarms(node: "Node") -> list[str]:
    arbitration, fencing = node.safeguards.arbitration, node.safeguards.fencing
    alarms = []
    if arbitration and arbitration.is_barred and node.state is not State.INITIAL:
        why = "it has neither its partner nor the lease"
        if arbitration.holder not in ("", node.watch.node) and not arbitration.failure:
            why = f"{arbitration.holder} holds the lease"
        alarms.append(f"arbiter: this node serves nothing, because {why}")
    if arbitration and arbitration.failure:
        alarms.append(f"arbiter: it cannot be used: {arbitration.failure}")
    if fencing and fencing.failure:
        alarms.append(f"fence: the command failed: {fencing.failure}")
    return alarms


def alarms_of(node: "Node", conditions: Mapping[str, Condition], now: float) -> list[str]:
    watch = node.watch
    heard, partner = watch.standing(now), watch.partner(now)
    # It comes first, because the PV of the alarms shows only 39 characters to most clients.
    alarms = [f"split brain: {why}"] if (why := _why_split(node, now)) else []
    alarms += _safeguard_alarms(node)
    alarms += [f"no heartbeat on the {path} path" for path in Path if not watch.hears(path, now)]
    if partner and partner.deaf:
        alarms.append("the partner does not hear this node")
    if heard and heard.health is not Health.FIT:
        alarms.append(f"the partner is not fit: {heard.fault or 'rmtd is stopping'}")
    if differences := node.differences(now):
        alarms.append(f"the nodes differ in {', '.join(differences)}")
    for home, holders in holders_of(node, now).items():
        is_starting = partner and partner.state is State.INITIAL and home != watch.node
        is_arriving = home in _on_their_way(node, now)
        if holders != [home] and (holders or not (is_starting or is_arriving)):
            alarms.append(
                f"the service address of {home} is on {' and '.join(holders) or 'no node'}"
            )
    for home, why in node.placement.failures.items() if node.placement else ():
        alarms.append(f"the service address of {home} cannot be moved: {why}")
    if node.drain:
        alarms.append("this node is drained")
    if heard.drain if heard else node.partner_is_drained:
        alarms.append("the partner is drained")
    if node.paused:
        alarms.append("automatic failover is paused")
    elif (
        node.state is State.MASTER_IO_FAIL
        and (heard and heard.health, node.checkup.health) == (Health.FIT, Health.DEGRADED)
        and (hold := node.damping.hold(now))
    ):
        alarms.append(f"the role has moved lately, so failover waits {hold:g} s")
    for name, condition in conditions.items():
        alarms += [f"{name}: {text}" for text in (*condition.faults, *condition.warnings)]
    if watch.hears_other_key(now):
        remedy = "compare the key files"
        if watch.key_is_respelled:
            remedy = "the key files differ only in white space or line ends; copy one byte for byte"
        alarms.append(f"the partner's heartbeats have a bad signature; {remedy}")
    return alarms


def status_of(
    node: "Node",
    conditions: dict[str, Condition],
    alarms: list[str],
    now: float,
    has_ioc_path: bool = False,
) -> Status:
    watch = node.watch
    ioc_path = IocPath(
        state="up" if watch.hears(IOC_PATH, now) else "down",
        address=node.ioc_address,
        partner_address=watch.ioc_address,
    )
    heard, partner = watch.standing(now), watch.partner(now)
    return Status(
        node=watch.node,
        state=node.state,
        reason=node.reason,
        seconds_in_state=round(now - node.since, 3),
        health=node.checkup.health.name.lower(),
        partner=PartnerStatus(
            node=watch.partner_name,
            state=heard.state if heard else "UNKNOWN",
            health=heard.health.name.lower() if heard else None,
            fault=heard.fault if heard else "",
            drained=bool(heard.drain) if heard else node.partner_is_drained,
            deaf=bool(partner and partner.deaf),
            bad_signature=watch.hears_other_key(now),
            differences=node.differences(now),
        ),
        paths={path: "up" if watch.hears(path, now) else "down" for path in Path},
        drivers=conditions,
        alarms=alarms,
        paused=node.paused,
        failovers=node.failovers,
        last_failover=node.last_failover,
        addresses=holders_of(node, now),
        drained=bool(node.drain),
        circuits=node.checkup.circuits,
        digests=node.checkup.digests,
        split_brain=_why_split(node, now) is not None,
        ioc_path=ioc_path if has_ioc_path else None,
        arbiter=_arbiter_status(node),
        slow_takeover=_why_slow(node, now),
    )


def verdict(status: Status) -> tuple[int, str]:
    """An exit status and a word, as Nagios and its kin expect them."""
    nodes = ((status.state, status.health), (status.partner.state, status.partner.health))
    masters = [health for state, health in nodes if state in (*SERVING, State.CMD_TO_FAIL)]
    is_settled = len(masters) == 1 or State.CMD_TO_FAIL in (state for state, _ in nodes)
    if status.split_brain or not is_settled or masters[0] not in ("fit", "degraded"):
        return 2, "CRITICAL"
    return (1, "WARNING") if status.alarms else (0, "OK")


def states_of(status: Status) -> str:
    return f"{status.node} is {status.state}, {status.partner.node} is {status.partner.state}"


def summary(status: Status) -> str:
    """One line, whatever a driver's text holds."""
    return " ".join("; ".join([states_of(status), *status.alarms]).split())
