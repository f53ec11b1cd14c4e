"""Carries out what the core asks of the arbiter and of the fence command."""

import os
import signal
import subprocess
import tempfile
from contextlib import suppress
from time import monotonic
from typing import NoReturn

import trio

from cagw.config import Host
from cagw.rmt.core.arbitration import Arbitration, Request
from cagw.rmt.core.exchange import Timing
from cagw.rmt.core.fencing import Fencing
from cagw.rmt.core.safeguards import Safeguards
from cagw.rmt.daemon.etcd import Etcd, EtcdError
from cagw.rmt.daemon.supervisor import Supervisor
from cagw.system.logs import QUOTED_CHARACTERS, quoted

_LOOK_SECONDS = 2.0


def safeguards_of(host: Host, timing: Timing, now: float) -> Safeguards:
    arbiter, fence = host.config.arbiter, host.config.fence
    return Safeguards(
        Arbitration(timing, arbiter.timeout_ms / 1000, arbiter.ttl, now) if arbiter else None,
        Fencing(fence.required, fence.delay) if fence else None,
    )


async def consult_arbiter(etcd: Etcd, arbitration: Arbitration, supervisor: Supervisor) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_watch, etcd, arbitration)
        nursery.start_soon(_claim_and_release, etcd, arbitration, supervisor)


async def _watch(etcd: Etcd, arbitration: Arbitration) -> NoReturn:
    """A whole pair does not use the arbiter, and yet must show when it would not be there."""
    while True:
        if not arbitration.is_in_use:
            try:
                holder, failure = await etcd.holder(), ""
            except EtcdError as error:
                holder, failure = "", str(error)
            if not arbitration.is_in_use:
                arbitration.holder, arbitration.failure = holder, failure
        await trio.sleep(_LOOK_SECONDS)


async def _claim_and_release(
    etcd: Etcd, arbitration: Arbitration, supervisor: Supervisor
) -> NoReturn:
    own = supervisor.node.watch.node
    while True:
        request = await supervisor.until(lambda: arbitration.request(monotonic()))
        asked_at, had_lease = monotonic(), arbitration.holder == own
        try:
            if request is Request.CLAIM:
                arbitration.holder = await etcd.claim()
                arbitration.note_claim(arbitration.holder == own, asked_at)
            else:
                await etcd.release()
                arbitration.holder = ""
            arbitration.failure = ""
        except EtcdError as error:
            arbitration.failure = str(error)
            if request is Request.CLAIM:
                arbitration.note_claim(None, asked_at)
        if had_lease != (arbitration.holder == own):
            verb = "no longer holds" if had_lease else "holds"
            supervisor.events.add("takeover", f"this node {verb} the arbiter's lease")
        supervisor.step()


async def fence_when_due(host: Host, fencing: Fencing, supervisor: Supervisor) -> NoReturn:
    while True:
        await supervisor.until(fencing.begin)
        supervisor.events.add("takeover", f"fencing {host.partner_name}")
        failure = await _fence(host)
        supervisor.events.add("takeover", f"fencing {host.partner_name}: {failure or 'done'}")
        fencing.end(failure, monotonic())
        supervisor.step()


async def _fence(host: Host) -> str:
    """Why the command failed, if it did."""
    table = host.config.fence
    assert table is not None
    arguments = [each.replace("{partner}", host.partner_name) for each in table.command]
    try:
        # A file, because a process that the command leaves behind would hold a pipe open.
        with tempfile.TemporaryFile() as output, trio.move_on_after(table.timeout):
            done = await trio.run_process(
                arguments,
                check=False,
                deliver_cancel=_kill_group,
                cwd=host.folder,
                env=os.environ | {"CAGW_NODE": host.name, "CAGW_PARTNER": host.partner_name},
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            output.seek(max(output.seek(0, os.SEEK_END) - QUOTED_CHARACTERS, 0))
            tail = output.read().strip()
            said = f": {quoted(tail)}" if tail else ""
            return f"it exited with {done.returncode}{said}" if done.returncode else ""
    except OSError as error:
        return f"cannot run {arguments[0]}: {error.strerror}"
    return f"it took over {table.timeout:g} s and was killed"


async def _kill_group(process: trio.Process) -> None:
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)
