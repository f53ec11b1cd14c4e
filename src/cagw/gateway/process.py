"""The gateway as a Unix process: its user, its log files, its signals and its scripts."""

import contextlib
import fcntl
import grp
import importlib
import logging
import os
import pwd
import signal
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import trio

from cagw.errors import UserError
from cagw.gateway.admin.operations import Action
from cagw.gateway.admin.policy_files import pin_present
from cagw.gateway.loop.collector import collect_garbage
from cagw.gateway.server_mode import keep_running
from cagw.gateway.setup.options import Options
from cagw.gateway.setup.settings import Settings
from cagw.gateway.worker import Worker, assembled, serve
from cagw.policy.engine import Policy
from cagw.system import logs, systemd
from cagw.system.heap import keep_trimming
from cagw.system.line_writer import try_writing
from cagw.system.resources import raise_descriptor_limit

log = logging.getLogger(__name__)

_ACTIONS = {
    signal.SIGHUP: (Action.REOPEN_LOGS, Action.AS),
    signal.SIGUSR1: (Action.COMMAND_FILE,),
    signal.SIGUSR2: (Action.R2,),
}
# Loaded on first use, which may be too late: the new user need not be able to read them.
_LAZY_MODULES = ("encodings.idna", "encodings.unicode_escape", "encodings.utf_16", "linecache")


def run_gateway(options: Options, settings: Settings) -> None:
    raise_descriptor_limit()
    _change_user(options.uid, options.gid, settings)
    if options.server:
        assert settings.files.log is not None
        pinned = replace(settings, policy=pin_present(settings.policy))
        keep_running(partial(_run_once, options, pinned), settings.files.log)
    else:
        _run_once(options, settings, None, lambda: None)


def rehearse(options: Options, settings: Settings) -> Policy:
    """Raises what `run_gateway` would, and logs its warnings. Nothing is served, sent or written.

    The process keeps the gateway's user.
    """

    async def assemble() -> Policy:
        without_put_log = replace(settings, files=replace(settings.files, putlog=None))
        async with assembled(without_put_log) as worker:
            await worker.look_up_hosts()
            return worker.guard.policy

    _change_user(options.uid, options.gid, settings)
    for key in ("log", "putlog"):
        _try_output(settings, key, is_renamed=settings.files.log is not None)
    return trio.run(assemble)


def _try_output(settings: Settings, key: str, is_renamed: bool = False) -> None:
    if path := getattr(settings.files, key):
        anew = is_renamed and _is_old_log(path) and os.access(path.parent, os.W_OK)
        try_writing(settings.sources[key], path, anew)


def _run_once(
    options: Options, settings: Settings, server: int | None, on_ready: Callable[[], None]
) -> None:
    for number in (*_ACTIONS, *settings.partner_signals):
        signal.signal(number, signal.SIG_IGN)
    files = settings.files
    if files.log and _claim(files.log):
        for path in filter(None, (files.log, files.putlog)):
            _set_aside(path)
        _claim(files.log)
    elif files.log and not settings.port_is_required:
        # With the log and the port of a running gateway, this is a second start by mistake.
        settings = replace(settings, port_is_required=f"a running gateway writes {files.log}")
    _try_output(settings, "log")
    logs.configure("cagw", files.log, options.debug, settings.limits.max_log_lines)

    def on_started() -> None:
        _write_scripts(settings, server)
        logs.leave_terminal()
        on_ready()
        systemd.notify("READY=1")

    try:
        _try_output(settings, "putlog")
        trio.run(_serve_with_signals, settings, server, on_started)
    except* UserError as group:
        if files.log:
            for line in str(group.exceptions[0]).splitlines():
                log.error("%s", line)
        raise
    finally:
        logs.drain()


async def _serve_with_signals(
    settings: Settings, server: int | None, on_started: Callable[[], None]
) -> None:
    async def obey(worker: Worker) -> None:
        async def leave() -> None:
            await worker.leave()
            nursery.cancel_scope.cancel()

        on_started()
        is_leaving = False
        async with trio.open_nursery() as nursery:
            nursery.start_soon(collect_garbage, worker.has_chores)
            nursery.start_soon(keep_trimming)
            nursery.start_soon(systemd.feed_watchdog)
            async for number in signals:
                if number in settings.partner_signals:
                    worker.on_partner_signal(alive := settings.partner_signals[number])
                    log.info("the partner is %s", "alive" if alive else "dead")
                elif number in _ACTIONS:
                    for action in _ACTIONS[signal.Signals(number)]:
                        worker.operations.request(action)
                elif is_leaving:
                    log.info("stopping at once")
                    nursery.cancel_scope.cancel()
                else:
                    log.info("stopping on %s", signal.Signals(number).name)
                    is_leaving = True
                    nursery.start_soon(leave)

    handled = {signal.SIGTERM, signal.SIGINT, *_ACTIONS, *settings.partner_signals}
    with trio.open_signal_receiver(*handled) as signals:
        if await serve(settings, obey) is Action.QUIT_SERVER and server == os.getppid():
            os.kill(server, signal.SIGTERM)


def _change_user(user: str | None, group: str | None, settings: Settings) -> None:
    if user is None and group is None:
        return
    for module in (
        *_LAZY_MODULES,
        *(["cagw.gateway.pair.balance"] if settings.pairing else []),
        *(
            ["cagw.gateway.pair.membership", "cagw.gateway.pair.inquiries"]
            if settings.supervision
            else []
        ),
        *(
            ["cagw.gateway.pair.service_circuits"]
            if settings.supervision and settings.supervision.service
            else []
        ),
        *(
            ["cagw.gateway.admin.metrics", "cagw.gateway.admin.metrics_server"]
            if settings.metrics
            else []
        ),
    ):
        importlib.import_module(module)
    source = ", ".join(settings.sources[key] for key, it in (("uid", user), ("gid", group)) if it)
    try:
        uid = None if user is None else int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
        if group is not None:
            gid = int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
        else:  # never root's, which setuid alone would keep
            gid = pwd.getpwuid(uid).pw_gid if uid and os.geteuid() == 0 else os.getegid()
        if os.geteuid() == 0:
            os.setgroups([gid])
        os.setgid(gid)
        if uid is not None:
            os.setuid(uid)
    except (KeyError, OverflowError):
        raise UserError(f"{source}: no such user or group; give both by number") from None
    except OSError as error:
        raise UserError(f"{source}: {error.strerror}; start the gateway as root") from None


def _claim(log_path: Path) -> bool:
    """False if another gateway is writing this log. The lock lasts as long as this process."""
    try:
        descriptor = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK, 0o666)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # opening it as the log says why
    return True


def _is_old_log(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path.is_file() and path.stat().st_size > 0 and not path.is_symlink()
    return False


def _set_aside(path: Path) -> None:
    """Rename an earlier run's log, as the C++ gateway does."""
    with contextlib.suppress(OSError):
        if _is_old_log(path):
            stamp = int(time.time())
            while (target := path.with_name(f"{path.name}.{stamp}")).exists():
                stamp += 1
            path.rename(target)


def _write_scripts(settings: Settings, server: int | None) -> None:
    pid, files, policy = os.getpid(), settings.files, settings.policy
    summary = {
        "serving on": " ".join(map(str, settings.listen)),
        "searching": " ".join(map(str, settings.search)),
        "pvlist file": policy.pvlist.path,
        "access file": policy.access.path,
        "command file": files.command,
        "report file": files.report,
        "log file": files.log,
        "putlog file": files.putlog,
        **asdict(settings.timeouts),
        "user and group": f"{os.getuid()} {os.getgid()}",
    }
    killer = [
        *(
            f"# {key}: {str(value).replace(chr(10), ' ')}"
            for key, value in summary.items()
            if value
        ),
        f"# to run the command file:    kill -USR1 {pid}",
        f"# to get the PV report:       kill -USR2 {pid}",
        f"# to reload and reopen logs:  kill -HUP {pid}",
        f"# to end this gateway alone:  kill {pid}",
        f"kill {server or pid}",
    ]
    for name, lines in (("gateway.killer", killer), ("gateway.restart", [f"kill {pid}"])):
        path = files.scripts / name
        draft = path.with_name(f".{name}.{pid}")
        try:
            files.scripts.mkdir(mode=0o770, parents=True, exist_ok=True)
            with draft.open("x") as file:
                file.write("\n".join(["#!/bin/sh", *lines, ""]))
            draft.chmod(0o755)
            draft.replace(path)
        except OSError as error:
            log.warning("cannot write %s: %s", path, error.strerror)
