"""What heartbeats prove about the partner. No I/O.

A recording proves nothing, and the two clocks need not agree. Each run of `rmtd` is a session.
A session is believed once it has answered our current challenge, which then changes, so an
earlier session cannot be played back. Within a session only a later `sent` counts, and one
that has lain in a queue does not end a silence.

A partner can be *presumed lost* before it is silent, which lets this node take its addresses. The
partner may yet be alive and have noticed nothing. So the presumption stands until the partner has
heard of it, and a node that hears of it gives way as it would to a deaf partner.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

from cagw.rmt.core.heartbeat import ALL_PATHS, FOLLOWERS, AnyPath, Heartbeat, Standing, Will
from cagw.rmt.core.machine import SERVING, Partner

# How long a sign of a partner that is not heard counts.
_SIGN_SECONDS = 5.0


class Verdict(Enum):
    ACCEPTED = auto()
    STALE = auto()
    # Signed, by a session that has not proved itself. Answer it, and it may.
    STRANGER = auto()


class PartnerWatch:
    """Holds the newest heartbeat of the one session that has proved itself.

    The partner has a `standing` only until a silence has passed since that heartbeat came.
    """

    def __init__(self, node: str, partner: str, silence: float, nonce: Callable[[], int]) -> None:
        self.node = node
        self.partner_name = partner
        self._silence = silence
        self._nonce = nonce
        self._session = nonce()
        self._challenge = nonce()
        self._stranger_challenge: int | None = None
        self._sent = -math.inf
        self._latest: Heartbeat | None = None
        self._heard_at = self._audible_since = self._unsigned_at = -math.inf
        self._answering_at = -math.inf
        # The partner's key is this node's text, with other white space around it.
        self.key_is_respelled = False
        # Of a run of heartbeats from a stranger that claims to be master: the first and the last.
        self._unproved_master = -math.inf, -math.inf
        # Of a run of late heartbeats: when the first was sent, and when it came.
        self._first_late = -math.inf, -math.inf
        self._last_late_at = -math.inf
        self._path_sent = dict.fromkeys(ALL_PATHS, -math.inf)
        self._path_heard_at = dict.fromkeys(ALL_PATHS, -math.inf)
        # The partner's address on the IOCs' network. It is remembered through a silence.
        self.ioc_address = ""
        self._presumed_at = -math.inf
        # When the last presumption or silence ended, or when a presumption will run out.
        self._apart_until = -math.inf
        # The followers of the partner's session whose wills have come.
        self._wills: set[str] = set()

    @property
    def sorts_first(self) -> bool:
        return self.node < self.partner_name

    @property
    def heard_at(self) -> float:
        return self._heard_at

    @property
    def silent_at(self) -> float:
        return self._heard_at + self._silence

    @property
    def acknowledged(self) -> float:
        """When we sent the latest heartbeat that the partner is known to have."""
        beat = self._latest
        return beat.heard if beat and beat.heard_session == self._session else -math.inf

    def next_sent(self, now: float) -> float:
        return max(now, self._sent + 1e-6)

    def heartbeats(self, standing: Standing, now: float) -> list[Heartbeat]:
        self._sent = self.next_sent(now)
        latest = self._latest
        answer = self._stranger_challenge or (latest.challenge if latest else 0)
        self._stranger_challenge = None
        heard = (latest.session, latest.sent) if latest else (0, 0.0)
        own = self._session, self._sent, self._challenge, answer
        return [Heartbeat(self.node, path, *own, *heard, standing) for path in ALL_PATHS]

    def receive(self, path: AnyPath, beat: Heartbeat, now: float) -> Verdict:
        if beat.node != self.partner_name or beat.path != path:
            return Verdict.STALE
        if self._latest is None or beat.session != self._latest.session:
            if beat.answer != self._challenge:
                self._stranger_challenge = beat.challenge
                # After a restart, the IOCs' network may be the only way to answer it.
                if not self.standing(now):
                    self.ioc_address = beat.standing.ioc_address or self.ioc_address
                if beat.standing.state in SERVING:
                    first, last = self._unproved_master
                    self._unproved_master = first if now < last + self._silence else now, now
                return Verdict.STRANGER
            self._challenge = self._nonce()
            self._latest, self._audible_since, self._apart_until = None, now, now
            self._presumed_at = -math.inf
            self._wills.clear()
            self._path_sent = dict.fromkeys(ALL_PATHS, -math.inf)
        newest = self._latest.sent if self._latest else -math.inf
        if beat.sent <= max(self._path_sent[path], newest - self._silence):
            return Verdict.STALE
        if self._latest and now >= self.silent_at and self._was_queued(beat.sent, newest, now):
            return Verdict.STALE
        self._path_sent[path], self._path_heard_at[path] = beat.sent, now
        if beat.sent > newest:
            if now >= self.silent_at:
                self._audible_since = self._apart_until = now
                # This heartbeat may have lain in a queue, with a claim from before the takeover.
                if self.acknowledged < self._presumed_at:
                    self._apart_until = now + 2 * self._silence
            self._latest, self._heard_at = beat, now
            if self.acknowledged >= self._presumed_at:
                self._apart_until = min(self._apart_until, now)
            self.ioc_address = beat.standing.ioc_address
        return Verdict.ACCEPTED

    def wills(self) -> list[Will]:
        return [Will(self.node, self._session, follower) for follower in FOLLOWERS]

    def receive_will(self, will: Will) -> bool:
        """True if it completes the proof that the partner has let go. A recording never does."""
        session = self._latest.session if self._latest else None
        if (will.node, will.session) != (self.partner_name, session):
            return False
        is_new = will.follower not in self._wills
        self._wills.add(will.follower)
        return is_new and self._wills == set(FOLLOWERS)

    def presume_lost(self, now: float) -> None:
        self._presumed_at, self._apart_until = now, now + 2 * self._silence

    def is_presumed_lost(self, now: float) -> bool:
        return now < self._apart_until and now < self.silent_at

    def note_unsigned(self, now: float, is_respelled: bool = False) -> None:
        """Something has come from the partner's address without its signature."""
        self._unsigned_at, self.key_is_respelled = now, is_respelled

    def hears_other_key(self, now: float) -> bool:
        """While the partner is heard, what else comes from its address is only noise."""
        return now < self._unsigned_at + _SIGN_SECONDS and not self.standing(now)

    def note_answering(self, now: float) -> None:
        """The partner has answered a search."""
        self._answering_at = now

    def why_split(self, now: float) -> str | None:
        """The sign that the partner acts as master, if there is one. It decides no role."""
        if standing := self.standing(now):
            return "both nodes are master" if standing.state in SERVING else None
        if self.hears_other_key(now):
            return "the keys differ, so each node acts alone"
        # A sign counts only if it is later than the partner's last word.
        since = max(now - _SIGN_SECONDS, self.silent_at)
        first, last = self._unproved_master
        # A session that hears this node proves itself in one exchange.
        if last > since and last - first > self._silence:
            return "the partner is master too, and does not hear this node"
        if self._answering_at > since:
            return "the partner answers searches too, but its heartbeats are lost"
        return None

    def discount_stall(self, since: float, now: float) -> None:
        """This process was stalled, so whatever was alive before gets a full silence again."""
        if self.is_presumed_lost(since):
            self._apart_until += now - since
        if since < self.silent_at:
            self._heard_at = now
        self._audible_since = now
        for path in ALL_PATHS:
            if self.hears(path, since):
                self._path_heard_at[path] = now

    def hears(self, path: AnyPath, now: float) -> bool:
        return now < self._path_heard_at[path] + self._silence

    def standing(self, now: float) -> Standing | None:
        return self._latest.standing if self._latest and now < self.silent_at else None

    def partner(self, now: float) -> Partner | None:
        standing = self.standing(now)
        if standing is None:
            return None
        # Judged as of its last heartbeat: a partner that is falling silent is not deaf.
        deaf = self._heard_at - max(self.acknowledged, self._audible_since) > self._silence
        # The partner has lost this node since they last met, and this node has not lost it.
        deaf |= standing.alone and self.acknowledged >= self._apart_until
        return Partner(
            standing.state, standing.health, standing.term, standing.running, deaf, standing.drain
        )

    def _was_queued(self, sent: float, newest: float, now: float) -> bool:
        """A mended cable lets out what was queued, with claims that may have ended since.

        Those come all at once. If late ones keep coming, the partner's clock has stood still.
        """
        margin = self._silence / 2
        if (now - self._heard_at) - (sent - newest) <= margin:
            return False
        first_sent, came_at = self._first_late
        if came_at <= self._heard_at or now > self._last_late_at + self._silence:
            self._first_late = first_sent, came_at = sent, now
        self._last_late_at = now
        return min(now - came_at, sent - first_sent) < margin
