"""A client's channel: its own ids for a PV, its subscriptions and its open requests."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.upstream.subscription import Interest, Subscription

if TYPE_CHECKING:
    from cagw.gateway.downstream.client import ClientCircuit
    from cagw.gateway.downstream.guard import Permit
    from cagw.gateway.downstream.requests import Request
    from cagw.gateway.downstream.route import Route
    from cagw.gateway.upstream.pv import Pv
    from cagw.policy.pvlist import Rule

# What an open request is reckoned to cost besides its value: in the gateway's memory, and as a
# share of what one client may ask of one server at a time.
REQUEST_BYTES, SERVER_BYTES = 512, 4096

_last_token = 0


class Channel:
    """One client's use of one PV.

    While it is `open`, it is in its client's `channels`, and the client hears its replies. After
    the client has cleared it, it stays attached to its PV until its queued writes have gone to the
    IOC.
    """

    __slots__ = (
        "cid",
        "client",
        "name",
        "open",
        "permit",
        "put_callback",
        "pv",
        "requests",
        "route",
        "rule",
        "sid",
        "taps",
        "token",
        "write_id",
    )

    def __init__(
        self,
        client: ClientCircuit,
        name: bytes,
        rule: Rule,
        pv: Pv,
        route: Route,
        cid: int,
        sid: int,
    ) -> None:
        self.client = client
        self.name = pv.name if name == pv.name else name
        self.rule = rule
        self.permit = client.clients.guard.permit(client, rule, pv)
        self.pv: Pv = pv
        self.route = route
        self.cid = cid
        self.sid = sid
        self.open = True
        self.taps: dict[int, Tap] = {}
        self.requests: dict[Request, None] = {}
        self.put_callback: Request | None = None
        # A plain write has no reply unless it fails. It carries the token, which leads the IOC's
        # error back to this channel with nothing to remember for each write.
        self.token = _new_token(pv)
        self.write_id = cid

    @property
    def rights(self) -> int:
        return self.pv.rights & self.permit.rights

    def grant(self, permit: Permit) -> None:
        """As at an IOC, a subscription hears of lost read access once, and resumes with it."""
        before, rights, self.permit = self.permit, self.rights, permit
        if self.rights != rights:
            self.send_rights()
        if (before.rights ^ permit.rights) & wire.READ_ACCESS:
            for tap in list(self.taps.values()):
                self.client.start_tap(self, tap.number, tap.interest)

    def reply(self, head: bytes, payload: Payload = b"") -> None:
        if self.open:
            self.client.reply(head, payload)

    def reply_error(self, request: Header, status: int, text: bytes) -> None:
        self.reply(wire.error(request, self.cid, status, text))

    def send_rights(self) -> None:
        self.reply(wire.pack_header(Command.ACCESS_RIGHTS, 0, 0, 0, self.cid, self.rights))

    def on_write_error(self, request: Header, status: int, text: bytes) -> None:
        self.reply_error(request._replace(p1=self.sid, p2=self.write_id), status, text)

    def close(self) -> None:
        """The client hears no more of it. Writes that it has sent still go to the IOC."""
        self._stop_replies()
        if self.requests:
            self.route.after_queued(self._release)
        else:
            self._release()

    def on_lost(self) -> None:
        self.reply(wire.message(Command.SERVER_DISCONN, 0, 0, self.cid))
        self._stop_replies()
        self._release()
        self.route.wake()
        self.client.clients.note_loss(self.client)

    def _stop_replies(self) -> None:
        if self.open:
            self.open = False
            self.client.detach(self)

    def _release(self) -> None:
        for request in list(self.requests):
            request.finish()
        self.pv.detach(self)


class Tap:
    """One of a channel's subscriptions. It taps a subscription at the IOC, which clients share."""

    __slots__ = ("cancelled", "channel", "client", "interest", "number", "subscription")

    def __init__(self, channel: Channel, number: int, interest: Interest) -> None:
        self.channel = channel
        self.client = channel.client
        self.number = number
        self.interest = interest
        self.subscription: Subscription | None = None
        self.cancelled = False

    def post(self, event: Header, payload: Payload) -> None:
        head = wire.pack_header(
            Command.EVENT_ADD, event.size, event.dtype, event.elements, event.p1, self.number
        )
        self.client.post_event(self, head, payload)

    def post_error(self, status: int, text: bytes) -> None:
        dtype, elements, _ = self.interest
        request = Header(Command.EVENT_ADD, 16, dtype, elements, self.channel.sid, self.number)
        self.client.post_event(self, wire.error(request, self.channel.cid, status, text), b"")

    def cancel(self) -> None:
        self.cancelled = True
        self.client.drop_event(self)
        if self.subscription is not None:
            self.subscription.remove(self)
            self.subscription = None


def _new_token(pv: Pv) -> int:
    global _last_token
    while True:
        _last_token = _last_token % wire.MAX_ID + 1
        if _last_token not in pv.channels:
            return _last_token
