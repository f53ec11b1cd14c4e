"""What one peer, or all together, may cost the gateway. Each is a flag and a configuration key."""

from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

from cagw.system.logs import MAX_WAITING_LINES
from cagw.system.resources import LARGEST

MB = 2**20


def _limit(default: int, meaning: str) -> Any:
    return field(default=default, metadata={"meaning": meaning})


@dataclass(frozen=True, slots=True)
class Limits:
    """Each default lies above what real tools do, EPICS base's acctst and catime included."""

    max_clients: int = _limit(10_000, "circuits from clients")
    max_channels: int = _limit(500_000, "a client's channels")
    max_subscriptions: int = _limit(1_000_000, "a client's subscriptions")
    max_duplicates: int = _limit(250_000, "a client's channels and subscriptions to one PV")
    max_moved_channels: int = _limit(50_000, "channels of a circuit that is copied to the partner")
    max_request_rate: int = _limit(2_000_000, "a client's requests a second")
    max_open_mb: int = _limit(64, "a client's open requests to one IOC, and its unread replies")
    max_backlog_mb: int = _limit(4, "output that a peer has not taken")
    max_held_mb: int = _limit(256, "newest values kept for a slow client")
    max_memory_mb: int = _limit(4096, "memory, beyond which the largest users are closed")
    max_inactive: int = _limit(500_000, "connected PVs without clients")
    max_unfound: int = _limit(200_000, "names being looked for")
    max_search_rate: int = _limit(5_000, "searches a second that no IOC answers")
    max_gather_us: int = _limit(2000, "microseconds for which updates gather, in steps of 1000")
    max_log_lines: int = _limit(MAX_WAITING_LINES, "lines that wait for a log's disk or server")
    message_timeout: int = _limit(30, "seconds that a client may pause within a message")
    read_timeout: int = _limit(60, "seconds for an IOC to answer a read, or to take input")
    max_hold_off: int = _limit(10, "seconds before an IOC that flaps is tried again")


MEANINGS = {each.name: each.metadata["meaning"] for each in fields(Limits)}


def parse_limit(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 20 and 1 <= int(text) <= LARGEST):
        raise ValueError(f"{text!r} is not a whole number from 1 to {LARGEST}")
    return int(text)


class Overload(StrEnum):
    """Each has a counter, which is a status PV of this name and with this description."""

    refusedClients = "Clients refused for lack of room"
    greedyClients = "Clients closed for exceeding a limit"
    throttledClients = "Times a client's requests had to wait"
    slowClients = "Times a client fell behind its updates"
    halfMessages = "Clients closed in mid message"
    badClientMessages = "Bad messages from clients"
    delayedSearches = "Times that searches had to wait"
    droppedNames = "Names given up for lack of room"
    hungIocs = "IOC circuits given up as hung"
    flappingIocs = "Times a flapping IOC was held off"
    unansweredReads = "Reads that an IOC never answered"
    badIocMessages = "Bad messages from IOCs"
