"""Asks a node's `rmtd` for its status or gives it an order, and asks its worker what it does.

Each call blocks, so that `rmtctl` does not have to load trio.
"""

from cagw.config import Host
from cagw.errors import UserError
from cagw.rmt.core.placement import DRAIN_SECONDS
from cagw.rmt.ipc import local
from cagw.rmt.ipc.activity import Activity
from cagw.rmt.ipc.messages import (
    RELOAD_SECONDS,
    ActivityReply,
    Command,
    Event,
    EventsReply,
    Inquiry,
    Message,
    Outcome,
    Query,
    Status,
    StatusReply,
)

_ANSWER_SECONDS = 5.0
_SOCKETS = {"rmtd": local.SOCKET_NAME, "cagw": local.WORKER_SOCKET}
_SLOW = {"reload": RELOAD_SECONDS, "drain": DRAIN_SECONDS, "undrain": DRAIN_SECONDS}


class NotPermittedError(UserError):
    """The daemon may be well, but this user cannot ask it."""


def status(host: Host) -> Status:
    reply = _ask(host, "status", _ANSWER_SECONDS)
    assert isinstance(reply, StatusReply)
    return reply.status


def events(host: Host) -> list[Event]:
    reply = _ask(host, "events", _ANSWER_SECONDS)
    assert isinstance(reply, EventsReply)
    return reply.events


def order(host: Host, command: Command, force: bool = False) -> str:
    handing_over = 4 * host.config.pair.silence_ms / 1000
    seconds = _ANSWER_SECONDS + host.stop_seconds + handing_over + _SLOW.get(command, 0)
    reply = _ask(host, command, seconds, force)
    assert isinstance(reply, Outcome)
    return reply.text


def activity(host: Host, seconds: float, rows: int) -> Activity:
    inquiry = Inquiry(node=host.name, seconds=seconds, rows=rows)
    reply = _exchange(host, "cagw", inquiry, _ANSWER_SECONDS + seconds)
    assert isinstance(reply, ActivityReply)
    return reply.activity


def _ask(host: Host, command: Command, seconds: float, force: bool = False) -> Message:
    query = Query(node=host.name, command=command, force=force)
    return _exchange(host, "rmtd", query, seconds)


def _exchange(host: Host, program: str, message: Message, seconds: float) -> Message:
    place = f"{program} of node {host.name} in {host.run_dir}"
    try:
        with local.connect(host.run_dir, _SOCKETS[program]) as connection:
            connection.send(message)
            reply, _ = connection.block_for_parcel(seconds)
    except TimeoutError:
        raise UserError(
            f"{place}: no answer in {seconds:g} s; it may be hung, so restart it"
        ) from None
    except PermissionError:
        text = f"{place}: permission denied; use sudo, or join the group of that folder"
        raise NotPermittedError(text) from None
    except OSError as error:
        raise UserError(
            f"{place}: {error.strerror}; start {program}, or check --config and --node"
        ) from None
    except local.LinkError as error:
        raise UserError(f"{place}: {error}") from None
    if isinstance(reply, Outcome) and not reply.ok:
        raise UserError(reply.text)
    return reply
