"""Which node a search reply names. No I/O."""

import hashlib
import math

_REMEMBER_SECONDS = 30.0
_REMEMBER_SEARCHES = 200_000
# A node holds a request for a channel for 10 s before it sends the client back to search again.
_SENT_BACK_SECONDS = 9.0

Search = tuple[tuple[str, int], int, bytes]


class Balancer:
    """A repeated search gets the same answer, or libca warns of one PV on two servers.

    One that is repeated after a pause comes from a client that the partner could not serve. This
    node has the PV, so it names itself. That does not follow if an IOC was lost meanwhile, or the
    pause was long, because a client uses the same id again after an IOC's reboot.
    """

    def __init__(self, mode: str, first: bool) -> None:
        self._mode = mode
        self._first = first
        self._partners_turn = True
        # Two generations, so that forgetting costs nothing.
        # Each has whether the partner was named, and when.
        self._recent: dict[Search, tuple[bool, float]] = {}
        self._older: dict[Search, tuple[bool, float]] = {}
        self._rotate_at = 0.0

    def names_partner(
        self,
        client: tuple[str, int],
        search_id: int,
        name: bytes,
        partner_fit: bool,
        now: float,
        ioc_lost_at: float = -math.inf,
    ) -> bool:
        if self._mode == "off":
            return False
        if now >= self._rotate_at or len(self._recent) >= _REMEMBER_SEARCHES:
            self._older, self._recent = self._recent, {}
            self._rotate_at = now + _REMEMBER_SECONDS
        search = client, search_id, name
        earlier = self._recent.get(search) or self._older.get(search)
        if not partner_fit:
            choice = False
        elif earlier and now < earlier[1] + _REMEMBER_SECONDS:
            was_sent_back = ioc_lost_at < earlier[1] <= now - _SENT_BACK_SECONDS
            choice = earlier[0] and not was_sent_back
        else:
            choice = self._choose(client, name)
        self._recent[search] = choice, now
        return choice

    def _choose(self, client: tuple[str, int], name: bytes) -> bool:
        if self._mode == "alternate":
            self._partners_turn = not self._partners_turn
            return self._partners_turn
        key = name if self._mode == "pv" else f"{client[0]}:{client[1]}".encode()
        # Both nodes reckon the same, so a failover moves nothing.
        on_first = hashlib.blake2s(key, digest_size=1).digest()[0] % 2 == 0
        return on_first != self._first
