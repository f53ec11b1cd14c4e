"""The old node's part in moving write circuits. They go in one message with their clients'.

Whatever waited beside a write circuit goes too, so that nothing which stays here can overtake the
writes that are still in it.
"""

from dataclasses import replace

from cagw.ca import wire
from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.downstream.requests import Subscribe
from cagw.gateway.pair.circuits.circuit_state import ChannelState, message_of, state_of_channel
from cagw.gateway.pair.links.driver_link import DriverLink
from cagw.gateway.pair.writes.write_circuit import WriteCircuit, WriterState
from cagw.rmt.ipc.local import MAX_SOCKETS
from cagw.rmt.ipc.tcp_state import TcpState

_MOVING = "moving"


class CapturedWriters:
    """The write circuits of one batch of clients. Each ends up either in `taken` or dropped."""

    def __init__(self, circuits: list[WriteCircuit]) -> None:
        self.taken: list[tuple[int, TcpState, WriterState]] = []
        self._circuits = circuits
        self._captured: dict[ClientCircuit, list[tuple[WriteCircuit, TcpState]]] = {}
        self._short: set[ClientCircuit] = set()
        for circuit in circuits:
            circuit.hold(_MOVING)

    async def capture(self, driver: DriverLink | None) -> None:
        """Without a driver, none can move."""
        used = [it for it in self._circuits if it.last_write_end is not None] if driver else []
        for start in range(0, len(used), MAX_SOCKETS):
            assert driver is not None
            part = [each for each in used[start : start + MAX_SOCKETS] if not each.closed]
            states = await driver.capture([each.sock for each in part])
            for circuit, tcp in zip(part, states, strict=True):
                if isinstance(tcp, TcpState):
                    self._captured.setdefault(circuit.client, []).append((circuit, tcp))
        captured = {circuit for each in self._captured.values() for circuit, _ in each}
        for circuit in self._circuits:
            if circuit not in captured and not circuit.closed:
                if circuit.requests or circuit.has_undelivered_writes:
                    self._short.add(circuit.client)
                circuit.drop("it cannot move with its client")

    def has_lost_writes_of(self, client: ClientCircuit) -> bool:
        return client in self._short or any(it.closed for it, _ in self._captured.get(client, ()))

    def has_undelivered_writes_of(self, client: ClientCircuit) -> bool:
        return any(it.has_undelivered_writes for it, _ in self._captured.get(client, ()))

    def recall(self, client: ClientCircuit) -> tuple[list[bytes], dict[int, ChannelState]]:
        """The reads and writes that wait, and the cleared channels that those writes need."""
        waiting, cleared = [], {}
        for circuit, _ in self._captured.get(client, ()):
            for request in client.routes[circuit.address].waiting:
                channel = request.channel
                if not channel.open and request.needs == wire.WRITE_ACCESS:
                    cleared[channel.sid] = replace(state_of_channel(channel), requests=[])
                if (channel.open or channel.sid in cleared) and not isinstance(request, Subscribe):
                    waiting.append(message_of(request))
                request.finish()
        return waiting, cleared

    def take(self, client: ClientCircuit, number: int) -> None:
        """Call it after the client's state has been copied, which has their open put-callbacks."""
        for circuit, tcp in self._captured.pop(client, ()):
            state = replace(
                circuit.state(),
                unparsed_input=circuit.unparsed_input() + tcp.unread,
                unsent_output=b"".join(circuit.unsent_output(tcp.unsent)),
            )
            self.taken.append((number, replace(tcp, unread=b"", unsent=b""), state))
            circuit.hand_over()

    def drop_rest(self) -> None:
        for circuit in self._circuits:
            circuit.drop("its client has stayed behind")
