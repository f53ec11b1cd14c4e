"""Checks the key and the policy files."""

import os
import stat
from collections.abc import Iterator

from cagw.config import Host
from cagw.doctor.finding import Finding, from_error, ok, warning
from cagw.errors import UserError
from cagw.gateway.options import from_table
from cagw.gateway.policy_files import load_policy
from cagw.gateway.settings import policy_settings
from cagw.policy import lint


def check_key(host: Host) -> Iterator[Finding]:
    path = host.folder / host.config.pair.key_file
    if os.path.exists(path) and not os.access(path, os.R_OK):  # noqa: PTH110
        yield warning("key", f"this user cannot read {path}", "run doctor as root to check it")
        return
    try:
        host.read_key()
    except UserError as error:
        yield from from_error("key", error)
        return
    if path.stat().st_mode & stat.S_IROTH:
        yield warning("key", f"every user can read {path}", f"chmod o-r {path}")
    else:
        yield ok("key", str(path))


async def check_policy(host: Host) -> list[Finding]:
    if host.config.gateway is None:
        return []
    options = from_table(host.config.gateway, host.folder)
    try:
        policy = await load_policy(policy_settings(options))
    except UserError as error:
        return from_error("policy", error)
    names = " and ".join(each.file for each in (policy.pvlist, policy.access) if each)
    findings = [ok("policy", names)] if names else []
    if count := len(list(lint.findings(policy))):
        remedy = f"cagw check --config {host.path} lists them"
        findings = [warning("policy", f"{names}: {count} doubtful lines", remedy)]
    if not (policy.access or options.ro):
        text = "there is no access file, so every client may write"
        findings.append(warning("policy", text, "add gateway.access, or set ro = true"))
    return findings or [ok("policy", "read-only")]
