"""Checks the arbiter and the fence command. It takes no lease, and fences nobody."""

import shutil
from collections.abc import Iterator

from cagw.config import Host
from cagw.doctor.finding import Finding, failed, from_error, ok, warning
from cagw.errors import UserError
from cagw.rmt.daemon.etcd import Etcd, EtcdError


def check_files(host: Host) -> Iterator[Finding]:
    if host.config.arbiter:
        try:
            Etcd(host)
        except UserError as error:
            yield from from_error("arbiter", error)
    if fence := host.config.fence:
        program = fence.command[0].replace("{partner}", host.partner_name)
        if shutil.which(host.folder / program if "/" in program else program):
            yield ok("fence", f"{program} is there; only a trial shows whether it works")
        else:
            text = f"fence.command: there is no program {program}"
            yield failed("fence", text, "install it, and make it executable")


async def check_arbiter(host: Host) -> list[Finding]:
    """Each member is asked by itself, because the pair would hide the loss of all but the last."""
    if (table := host.config.arbiter) is None:
        return []
    troubles, holder = [], ""
    for endpoint in table.endpoints:
        try:
            etcd = Etcd(host, [endpoint])
            holder = await etcd.holder()
            await etcd.check_writing()
        except EtcdError as error:
            troubles.append(str(error))
        except UserError:
            return []  # `check_files` has reported it.
    remedy = (
        f"check that etcd runs there with a quorum, and lets this node write {host.arbiter_key}"
    )
    verdict = failed if len(troubles) == len(table.endpoints) else warning
    findings = [verdict("arbiter", trouble, remedy) for trouble in troubles]
    if holder not in ("", *host.config.nodes):
        text = f"{host.arbiter_key} is held by {holder!a}, which is neither node"
        findings.append(failed("arbiter", text, "give this pair an arbiter.key of its own"))
    state = f"{holder} holds" if holder else "no node holds"
    return findings or [ok("arbiter", f"every member answers, and {state} {host.arbiter_key}")]
