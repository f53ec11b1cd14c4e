"""Writes that take their client's write circuit, unless they are sent back to the shared one."""

from cagw.ca import wire
from cagw.ca.wire import Command, Header, Payload
from cagw.gateway.downstream.channel import Channel
from cagw.gateway.downstream.requests import PutCallback, Write
from cagw.gateway.pair.writes.write_circuit import WriteCircuit
from cagw.gateway.upstream.ioc import IocCircuit


class OwnWrite(Write):
    """While `own` is None, it is an ordinary plain write."""

    __slots__ = ("own",)

    def __init__(self, channel: Channel, header: Header, value: Payload) -> None:
        super().__init__(channel, header, value)
        self.own: WriteCircuit | None = None

    def circuit(self) -> IocCircuit:
        return self.own or super().circuit()

    def forward(self, circuit: IocCircuit) -> bool:
        if (own := self.own) is None:
            return super().forward(circuit)
        if (sid := own.link(self.channel).sid) is None or not own.is_ready:
            return False
        self._announce_write(own, sid)
        head = wire.pack_header(*self.header._replace(size=len(self.value), p1=sid))
        own.send_parts(head, self.value)
        own.on_dequeued(self, is_sent=True)
        self.finish()
        return True

    def finish(self) -> None:
        super().finish()
        if self.own:
            self.own.on_dequeued(self, is_sent=False)


class OwnPutCallback(PutCallback):
    """While `own` is None, it is an ordinary put-callback.

    Otherwise it needs no spare channel, because no other client has a part in its circuit.
    """

    __slots__ = ("own",)

    def __init__(self, channel: Channel, header: Header, value: Payload) -> None:
        super().__init__(channel, header, value)
        self.own: WriteCircuit | None = None

    def prepare(self) -> None:
        """It takes no spare channel early, because it may yet be given a write circuit."""

    def circuit(self) -> IocCircuit:
        return self.own or super().circuit()

    def forward(self, circuit: IocCircuit) -> bool:
        if (own := self.own) is None:
            return super().forward(circuit)
        channel = self.channel
        if channel.put_callback is not None:
            channel.route.await_put_callback(channel.put_callback)
            return False
        if (sid := own.link(channel).sid) is None or not own.is_ready:
            return False
        self._announce_write(own, sid)
        self._ask(own, Command.WRITE_NOTIFY, sid, self.header.elements)
        own.on_dequeued(self, is_sent=True)
        self.open_as(own, self.ioid)
        channel.client.repay(len(self.value))
        self.value = b""
        return True

    def open_as(self, own: WriteCircuit, ioid: int) -> None:
        """It has been sent with that id, by this node or by the other."""
        channel = self.channel
        self.own, self.sent_on, self.ioid = own, own, ioid
        own.requests[ioid] = own.links[channel.sid].put = channel.put_callback = self
        own.changed.add(channel.sid)
        channel.pv.open_puts += 1

    def finish(self) -> None:
        super().finish()
        if (own := self.own) is None:
            return
        own.on_dequeued(self, is_sent=False)
        if self.sent_on is not None:
            channel = self.channel
            channel.pv.open_puts -= 1
            channel.route.end_put_callback(self)
            own.used_at = own.pump.now
            if not self._answered:
                own.unlink(channel)
            elif link := own.links.get(channel.sid):
                link.put = None
                own.changed.add(channel.sid)


Own = OwnWrite | OwnPutCallback
