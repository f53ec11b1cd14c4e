"""Finds out which of a node's daemons are running, and what they say."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import trio

from cagw.config import Host
from cagw.doctor.finding import Finding, failed, from_error, ok, warning
from cagw.errors import UserError
from cagw.rmt.ipc import local, queries, run_dir
from cagw.rmt.ipc.activity import Activity
from cagw.rmt.ipc.messages import Status

_FIRST_CHECKS_SECONDS = 3.0


@dataclass(slots=True)
class LiveNode:
    """What the daemons said when they were asked. A field is None if its daemon did not answer."""

    host: Host
    status: Status | None = None
    activity: Activity | None = None
    driver_pid: int | None = None
    # Those that are there but do not answer this user, with the reason.
    mute: dict[str, UserError] = field(default_factory=dict)

    def runs(self, program: str) -> bool:
        # Not every user can see the driver's process, but rmtd lists its parts while it reports.
        parts = {"firewall", "addresses", *self.host.config.hosted_drivers}
        driver = self.driver_pid or (self.status and parts & self.status.drivers.keys())
        answers = {"rmtd": self.status, "cagw": self.activity, "rmt-driver": driver}
        return bool(answers[program]) or program in self.mute


async def find(host: Host) -> LiveNode:
    node = LiveNode(host, driver_pid=_pid_of(host, "rmt-driver"))
    try:
        node.status = await _settled_status(host)
    except UserError as error:
        if _is_listening(host, local.SOCKET_NAME):
            node.mute["rmtd"] = error
    try:
        if host.config.gateway:
            node.activity = await trio.to_thread.run_sync(queries.activity, host, 0, 0)
    except UserError as error:
        if _is_listening(host, local.WORKER_SOCKET):
            node.mute["cagw"] = error
    return node


def check(node: LiveNode) -> Iterator[Finding]:
    host = node.host
    uses_driver = host.config.driver.firewall != "off" or host.config.hosted_drivers
    programs = [
        *(["cagw"] if host.config.gateway else []),
        "rmtd",
        *(["rmt-driver"] if uses_driver or host.service_addresses else []),
    ]
    for error in node.mute.values():
        yield from from_error("daemons", error)
    if any(isinstance(error, queries.NotPermittedError) for error in node.mute.values()):
        return
    for program in (missing := [each for each in programs if not node.runs(each)]):
        unit = f"{program}@{host.path.stem}"
        remedy = f"systemctl start {unit}; if it does not stay up, journalctl -u {unit} says why"
        yield failed("daemons", f"{program} is not running in {host.run_dir}", remedy)
    if not (missing or node.mute):
        yield ok("daemons", ", ".join(programs))
    if (gateway := host.config.gateway) and gateway.server and Path("/run/systemd/system").is_dir():
        text = "with server = true the worker goes into the background, where systemd loses it"
        yield warning("daemons", text, "remove the key if the units run it")


async def _settled_status(host: Host) -> Status:
    """What a node says while it starts is no fault."""
    deadline = trio.current_time() + host.config.pair.startup_ms / 1000 + _FIRST_CHECKS_SECONDS
    while True:
        status = await trio.to_thread.run_sync(queries.status, host)
        is_starting = "INITIAL" in (status.state, status.partner.state)
        is_unchecked = any(each.unchecked for each in status.drivers.values())
        if not (is_starting or is_unchecked) or trio.current_time() > deadline:
            return status
        await trio.sleep(0.1)


def _pid_of(host: Host, program: str) -> int | None:
    """The file outlasts a crash, and its number may then be another process's."""
    with suppress(OSError, ValueError):
        pid = int(run_dir.pid_file(host.run_dir, program).read_text())
        if program in Path(f"/proc/{pid}/cmdline").read_text(errors="replace").replace("_", "-"):
            return pid
    return None


def _is_listening(host: Host, name: str) -> bool:
    try:
        local.connect(host.run_dir, name).close()
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        return False
    except (OSError, local.LinkError):
        pass
    return True
