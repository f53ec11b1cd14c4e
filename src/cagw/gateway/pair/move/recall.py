"""Takes back a moving circuit's requests that still wait, so that the partner makes them instead.

They go with the circuit as input that has yet to be parsed, and the partner meters them like any
other. Here nothing would limit their replies, and a node that is cut off may never get them to an
IOC. A write that has been forwarded is never among them, as the IOC may have it.
"""

from cagw.ca import wire
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Read, Request, Subscribe
from cagw.gateway.downstream.route import Route
from cagw.system.socket_queues import delivery


def recall(client: ClientCircuit, is_cut_off: bool) -> bytes:
    """A node that is cut off also takes back the reads that an IOC's host has not acknowledged."""
    requests = [each for route in client.routes.values() for each in _free(client, route)]
    if is_cut_off and (unanswered := set(filter(_awaits_ioc, client.routes.values()))):
        for channel in client.channels.values():
            if channel.route in unanswered:
                requests += [each for each in channel.requests if isinstance(each, Read)]
    parts: list[wire.Payload] = []
    for request in sorted(dict.fromkeys(requests), key=lambda each: each.place):
        # The partner starts every subscription anyway.
        if request.channel.open and not isinstance(request, Subscribe):
            header = request.header._replace(size=len(request.value))
            parts += (wire.pack_header(*header), request.value)
        request.finish()
    for route in client.routes.values():
        route.wake()
    return b"".join(parts)


def _free(client: ClientCircuit, route: Route) -> list[Request]:
    """Those that can go. What the partner makes follows whatever stays, so only the last can.

    The partner does not know a channel that has been cleared, so a write to one stays. So does
    whatever an open echo is to confirm.
    """
    waiting = route.waiting
    staying = len(waiting) if client.open_echoes else 0
    for count, request in enumerate(waiting, 1):
        if request.needs == wire.WRITE_ACCESS and not request.channel.open:
            staying = max(staying, count)
    reads = [each for each in waiting[:staying] if isinstance(each, Read)]
    is_too_much = sum(each.reply_size for each in reads) > client.max_open_bytes
    return [*(reads if is_too_much else ()), *waiting[staying:]]


def _awaits_ioc(route: Route) -> bool:
    return any(delivery(circuit.sock).awaits_answer for circuit in route.circuits)
