"""Divides circuits into lots that one message to the driver can carry, and one pass can copy."""

from collections.abc import Iterable, Iterator

from cagw.gateway.downstream.client import ClientCircuit
from cagw.rmt.ipc.local import MAX_SOCKETS


def batches(circuits: Iterable[ClientCircuit], most_channels: int) -> Iterator[list[ClientCircuit]]:
    batch: list[ClientCircuit] = []
    channels = 0
    for client in circuits:
        if not client.closed:
            batch.append(client)
            channels += len(client.channels)
        if len(batch) == MAX_SOCKETS or channels > most_channels:
            yield batch
            batch, channels = [], 0
    if batch:
        yield batch
