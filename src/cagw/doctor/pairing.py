"""Checks what `rmtd` knows of the partner and of the node's own state."""

from collections.abc import Iterator

from cagw.ca.addresses import Address
from cagw.config import TABLES
from cagw.config.loading import LIVE_TABLES
from cagw.doctor.addresses import is_here
from cagw.doctor.daemons import LiveNode
from cagw.doctor.finding import SPLIT_BRAIN, Finding, failed, ok, warning
from cagw.rmt.core.heartbeat import Path
from cagw.rmt.daemon.overview import states_of
from cagw.rmt.daemon.remedies import remedy_for_alarm, remedy_for_driver, remedy_for_split_brain
from cagw.rmt.health.tcp_probe import probe_tcp
from cagw.rmt.ipc.messages import Status


def check_split_brain(node: LiveNode) -> Iterator[Finding]:
    for alarm in node.status.alarms if node.status else ():
        if alarm.startswith(SPLIT_BRAIN):
            yield failed("heartbeats", alarm, remedy_for_split_brain(node.host))


async def check_heartbeats(node: LiveNode, is_split: bool) -> list[Finding]:
    """In a split brain the partner acts as master, so its `rmtd` is known to be running."""
    if (status := node.status) is None:
        return []
    host, partner = node.host, status.partner
    if partner.bad_signature:
        key = host.folder / host.config.pair.key_file
        text = f"{partner.node} signs its heartbeats with another key"
        remedy = f"copy {key} to {partner.node}, and restart the daemons there"
        return [failed("heartbeats", text, remedy)]
    findings = [
        await _explain_silence(node, status, path, is_split)
        for path, state in status.paths.items()
        if state == "down"
    ]
    if partner.deaf:
        port = host.config.pair.heartbeat_port
        remedy = f"on {partner.node}, let UDP port {port} in from this host, and run doctor there"
        findings.append(failed("heartbeats", f"{partner.node} does not hear this node", remedy))
    third = status.ioc_path
    if third and third.state == "down" and status.is_partner_heard:
        text = f"none comes from {third.partner_address} on the IOCs' network, which is optional"
        remedy = (
            f"to make a split brain less likely, let UDP and TCP port "
            f"{host.config.pair.heartbeat_port} through between {third.partner_address} and "
            f"{third.address}"
        )
        findings.append(warning("heartbeats", text, remedy))
    if status.slow_takeover:
        pair = host.config.pair
        text = f"a takeover would wait for {pair.silence_ms} ms, because {status.slow_takeover}"
        remedy = (
            f"let TCP port {pair.heartbeat_port} through on every path, and give both nodes the "
            "same release and file"
        )
        findings.append(warning("heartbeats", text, remedy))
    also = ", and on the IOCs' network" if third else ""
    return findings or [ok("heartbeats", f"{partner.node} is heard on both paths{also}")]


async def _explain_silence(node: LiveNode, status: Status, path: Path, is_split: bool) -> Finding:
    host, partner = node.host, node.host.partner_name
    own, theirs = getattr(host.own, path), getattr(host.partner, path)
    port = host.config.pair.heartbeat_port
    text = f"none comes from {theirs} on the {path} path"
    remedy = f"let UDP port {port} through from {theirs} to {own}, on both hosts and between them"
    if is_here(own) and await probe_tcp(Address(theirs, port), own) != "silent":
        text += ", though that host answers"
    else:
        text += ", and that host does not answer"
        remedy = f"check that {partner} is up, its cable, and that it has {theirs}; then {remedy}"
    if is_split:
        remedy += f"; and check that both hosts have the same {host.path.name}"
    elif not status.is_partner_heard:
        remedy = f"start rmtd on {partner}, with the same file; or {remedy}"
    return failed("heartbeats", text, remedy)


def check_agreement(node: LiveNode, policy_digests: dict[str, str]) -> Iterator[Finding]:
    if node.status is None:
        return
    for part, digest in (node.host.digests(*TABLES) | policy_digests).items():
        if node.status.digests.get(part, digest) != digest:
            remedy = "run rmtctl reload, which says if the change needs a restart"
            yield warning("agreement", f"{part} has changed on disk, and is not in force", remedy)
    if node.status.partner.state == "UNKNOWN":
        return
    for part in node.status.partner.differences:
        if part in ("the pvlist", "the access file"):
            remedy = "copy the right one to the other host, and run rmtctl reload on both"
        else:
            then = "run rmtctl reload there" if part[1:-1] in LIVE_TABLES else "restart that node"
            remedy = f"copy the right {node.host.path.name} to the other host, and {then}"
        yield failed("agreement", f"the nodes differ in {part}", remedy)
    if not node.status.partner.differences:
        yield ok("agreement", "both run with the same key, configuration and policy")


def check_state(node: LiveNode) -> Iterator[Finding]:
    if status := node.status:
        findings = [*_check_drivers(node, status), *_check_orders(status)]
        findings += [
            failed("state", alarm, remedy_for_alarm(alarm, status, node.host))
            for alarm in status.alarms
            if alarm.startswith(("arbiter:", "fence:"))
        ]
        states = states_of(status)
        is_well = {status.state, status.partner.state} == {"MASTER", "SLAVE"}
        unwell = warning(
            "state", states, "repair the faults above, or wait if the pair has just started"
        )
        yield from findings or [ok("state", states) if is_well else unwell]


def _check_drivers(node: LiveNode, status: Status) -> Iterator[Finding]:
    for name, condition in status.drivers.items():
        program = {"worker": "cagw", "rmt-driver": "rmt-driver"}.get(name)
        if name == "firewall" or (program and not node.runs(program)):
            continue
        for verdict, texts in ((failed, condition.faults), (warning, condition.warnings)):
            for text in texts:
                cause, _, remedy = text.partition("; ")
                if name.startswith("hardware."):  # there a semicolon only separates the sensors
                    cause, remedy = text, ""
                remedy = remedy or remedy_for_driver(name, node.host)
                yield verdict("state", f"{name}: {cause}", remedy)


def _check_orders(status: Status) -> Iterator[Finding]:
    partner = status.partner
    if partner.health not in (None, "fit"):
        text = f"{partner.node} is {partner.health}: {partner.fault or 'it is stopping'}"
        yield failed("state", text, f"run doctor on {partner.node}")
    for name, is_drained in ((status.node, status.drained), (partner.node, partner.drained)):
        if is_drained:
            yield warning("state", f"{name} is drained", f"run rmtctl undrain on {name}")
    if status.paused:
        yield warning("state", "automatic failover is paused", "run rmtctl resume")
