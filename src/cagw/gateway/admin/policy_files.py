"""Reads the pvlist and the access file, and looks up the hosts that they name."""

import os
from dataclasses import replace

import trio

from cagw.errors import UserError
from cagw.gateway.net.resolver import HostNames
from cagw.gateway.setup.settings import PolicyFile, PolicySettings
from cagw.policy.access_file import parse_access_file
from cagw.policy.engine import Policy
from cagw.policy.pvlist import parse_pvlist
from cagw.policy.source import decode
from cagw.system.digests import digest

MAX_FILE_BYTES = 16 * 2**20


async def load_policy(settings: PolicySettings, in_force: Policy | None = None) -> Policy:
    """No host's name is an error. What the policy `in_force` knows of one outlasts a DNS outage."""
    policy = await trio.to_thread.run_sync(_parse, settings, abandon_on_cancel=True)
    hosts = HostNames("policy", policy.host_names)
    await hosts.look_up()
    policy.resolved = in_force.resolved if in_force else {}
    policy.learn(hosts.addresses, hosts.failures)
    return policy


def digests_of(policy: Policy) -> dict[str, str]:
    """Comments and spacing do not count."""
    return {
        "the pvlist": digest(policy.pvlist.meaning() if policy.pvlist else ""),
        "the access file": digest("\n".join(policy.access.lines() if policy.access else [])),
    }


def pin_present(settings: PolicySettings) -> PolicySettings:
    """A file that has been there may not be missed later, or its loss would open the gateway."""

    def pinned(file: PolicyFile) -> PolicyFile:
        return replace(file, required=file.required or os.path.lexists(file.path))

    return replace(settings, pvlist=pinned(settings.pvlist), access=pinned(settings.access))


def for_reload(settings: PolicySettings, policy: Policy) -> PolicySettings:
    """Likewise for one that is in force."""
    return replace(
        settings,
        pvlist=replace(settings.pvlist, required=policy.pvlist is not None),
        access=replace(settings.access, required=policy.access is not None),
    )


def _parse(settings: PolicySettings) -> Policy:
    pvlist = access = None
    errors = []
    try:
        if (text := _read(settings.pvlist)) is not None:
            pvlist = parse_pvlist(text, str(settings.pvlist.path), settings.pcre)
    except UserError as error:
        errors.append(str(error))
    try:
        if (text := _read(settings.access)) is not None:
            access = parse_access_file(text, str(settings.access.path))
    except UserError as error:
        errors.append(str(error))
    if errors:
        raise UserError("\n".join(errors))
    return Policy(pvlist, access, settings.hag_by_address)


def _read(file: PolicyFile) -> str | None:
    try:
        with file.path.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not (
            file.required or os.path.lexists(file.path)
        ):
            return None
        raise UserError(
            f"{file.path}: cannot read it: {error.strerror}; check the name and its permissions"
        ) from None
    if len(data) > MAX_FILE_BYTES:
        raise UserError(f"{file.path}: it is over {MAX_FILE_BYTES} bytes; is it the right file?")
    return decode(data, str(file.path))
