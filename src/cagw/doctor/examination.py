"""Runs the checks in the order in which their findings are best mended."""

from collections.abc import Sequence

from cagw.config import Host
from cagw.doctor import (
    addresses,
    daemons,
    files,
    iocs,
    pairing,
    ports,
    privileges,
    safeguards,
    tracking,
)
from cagw.doctor.finding import SPLIT_BRAIN, Finding


async def examine(host: Host, pvs: Sequence[str], is_offline: bool) -> list[Finding]:
    findings, digests = await files.check_policy(host)
    findings[:0] = files.check_key(host)
    findings += [*files.check_outputs(host), *files.check_drivers(host), *addresses.check_own(host)]
    findings += safeguards.check_files(host)
    if is_offline:
        return findings
    node = await daemons.find(host)
    findings += [*daemons.check(node), *ports.check(node), *privileges.check(node)]
    # A file with other hosts' addresses must not set off probes of strangers.
    if addresses.is_here(host.own.public):
        findings += tracking.check(host)
        findings += await addresses.check_service(node)
        findings += pairing.check_split_brain(node)
        is_split = any(each.text.startswith(SPLIT_BRAIN) for each in findings)
        findings += await pairing.check_heartbeats(node, is_split)
        findings += await ports.check_partner(node)
        findings += await safeguards.check_arbiter(host)
        findings += pairing.check_agreement(node, digests)
        findings += await iocs.check(node, pvs)
    return [*findings, *pairing.check_state(node)]
