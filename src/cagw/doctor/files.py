"""Checks the key, the policy, and whatever else the configuration names on this host."""

import os
import pwd
import shutil
import stat
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cagw.ca.environment import Environment
from cagw.config import DEFAULT_PATH, Host
from cagw.config.starter import ACCOUNT
from cagw.doctor.finding import Finding, failed, from_error, ok, warning
from cagw.driver.catalogue import make_driver
from cagw.errors import UserError
from cagw.gateway.admin.policy_files import digests_of, load_policy
from cagw.gateway.setup.options import choose_home, from_table
from cagw.gateway.setup.settings import settle
from cagw.policy import lint

# The units make these, and let the worker write nowhere else.
_UNITS_FOLDERS = (Path("/var/log/cagw"), Path("/run/cagw"))


def check_key(host: Host) -> Iterator[Finding]:
    path = host.folder / host.config.pair.key_file
    if os.access(path, os.F_OK) and not os.access(path, os.R_OK):
        yield warning("key", f"this user cannot read {path}", "run doctor as root to check it")
        return
    try:
        host.read_key()
    except UserError as error:
        yield from from_error("key", error)
        return
    if findings := _unreadable("key", host, [host.path, path]):
        yield from findings
    elif path.stat().st_mode & stat.S_IROTH:
        yield warning("key", f"every user can read {path}", f"chmod o-r {path}")
    else:
        yield ok("key", str(path))


async def check_policy(host: Host) -> tuple[list[Finding], dict[str, str]]:
    """Also returns the digests of the policy files, if they can be loaded."""
    if host.config.gateway is None:
        return [], {}
    options, env = from_table(host.config.gateway, host.folder), Environment(os.environ)
    try:
        # The metrics' address may be a node's, and has a check of its own.
        shared = replace(
            options, home=choose_home(options.home, env, "gateway.home"), metrics_address=None
        )
        settings = settle(shared, env)
    except UserError as error:
        return from_error("configuration", error), {}
    variables = [warning("configuration", it, "correct the variable") for it in settings.warnings]
    try:
        policy = await load_policy(settings.policy)
    except UserError as error:
        return [*variables, *from_error("policy", error)], {}
    names = [each.file for each in (policy.pvlist, policy.access) if each]
    findings = _unreadable("policy", host, list(map(Path, names)))
    if count := len(list(lint.findings(policy))):
        remedy = f"run cagw check --config {host.path} for the details"
        findings.append(
            warning("policy", f"the policy files have {count} warning{'s' * (count > 1)}", remedy)
        )
    if not (policy.access or options.ro):
        text = "there is no access file, so every client may write"
        findings.append(warning("policy", text, "add gateway.access, or set ro = true"))
    findings = findings or [ok("policy", " and ".join(names) or "read-only")]
    return [*variables, *findings], digests_of(policy)


def check_outputs(host: Host) -> Iterator[Finding]:
    for key in ("log", "putlog", "report"):
        if not (name := getattr(host.config.gateway, key, None)):
            continue
        path, remedy = host.folder / name, f"put it in {_UNITS_FOLDERS[0]}"
        if _is_for_units(host) and path.parent in _UNITS_FOLDERS:
            continue
        if not path.parent.is_dir():
            yield failed(
                "files", f"gateway.{key}: there is no folder {path.parent}", "create the folder"
            )
        elif _units_are_refused(host, "-w", path if path.exists() else path.parent):
            yield failed("files", f"gateway.{key}: the user {ACCOUNT} cannot write {path}", remedy)
        elif _is_for_units(host) and not any(map(path.is_relative_to, _UNITS_FOLDERS)):
            text = f"gateway.{key}: the unit does not let the worker write {path}"
            yield warning("files", text, f"{remedy}, or give the unit ReadWritePaths={path.parent}")


def check_drivers(host: Host) -> Iterator[Finding]:
    for name, table in host.config.hosted_drivers.items():
        try:
            make_driver(host, name, table)
        except UserError as error:
            yield from from_error("drivers", error)
    for name, commands in host.config.commands.items():
        for program, *_ in filter(None, (commands.start, commands.stop, commands.status)):
            if not shutil.which(host.folder / program if "/" in program else program):
                text = f"commands.{name}: there is no program {program}"
                yield failed("drivers", text, "install it, and make it executable")


def _unreadable(check: str, host: Host, paths: list[Path]) -> list[Finding]:
    remedy = f"chgrp {ACCOUNT} and chmod g+r it, and let that group into its folder"
    return [
        failed(check, f"the user {ACCOUNT} cannot read {path}", remedy)
        for path in paths
        if _units_are_refused(host, "-r", path)
    ]


def _is_for_units(host: Host) -> bool:
    try:
        pwd.getpwnam(ACCOUNT)
    except KeyError:
        return False
    return host.folder.is_relative_to(DEFAULT_PATH.parent)


def _units_are_refused(host: Host, access: str, path: Path) -> bool:
    """Whether the units' user lacks this access to a path. Only root can find out."""
    if os.geteuid() or not _is_for_units(host):
        return False
    trial = ["test", access, str(path)]
    done = subprocess.run(trial, user=ACCOUNT, group=ACCOUNT, extra_groups=[], cwd="/", check=False)
    return done.returncode != 0
