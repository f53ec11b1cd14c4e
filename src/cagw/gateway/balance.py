"""Which node a search reply names. No I/O."""

import hashlib

_REMEMBER_SECONDS = 30.0
_REMEMBER_SEARCHES = 200_000

Search = tuple[tuple[str, int], int, bytes]


class Balancer:
    """A repeated search gets the same answer, or libca warns of one PV on two servers."""

    def __init__(self, mode: str, first: bool) -> None:
        self._mode = mode
        self._first = first
        self._partners_turn = True
        # Two generations, so that forgetting costs nothing.
        self._recent: dict[Search, bool] = {}
        self._older: dict[Search, bool] = {}
        self._rotate_at = 0.0

    def names_partner(
        self, client: tuple[str, int], search_id: int, name: bytes, partner_fit: bool, now: float
    ) -> bool:
        if self._mode == "off":
            return False
        if now >= self._rotate_at or len(self._recent) >= _REMEMBER_SEARCHES:
            self._older, self._recent = self._recent, {}
            self._rotate_at = now + _REMEMBER_SECONDS
        search = client, search_id, name
        choice = self._recent.get(search, self._older.get(search)) if partner_fit else False
        if choice is None:
            choice = self._choose(client, name)
        self._recent[search] = choice
        return choice

    def _choose(self, client: tuple[str, int], name: bytes) -> bool:
        if self._mode == "alternate":
            self._partners_turn = not self._partners_turn
            return self._partners_turn
        key = name if self._mode == "pv" else f"{client[0]}:{client[1]}".encode()
        # Both nodes reckon the same, so a failover moves nothing.
        on_first = hashlib.blake2s(key, digest_size=1).digest()[0] % 2 == 0
        return on_first != self._first
