"""A whole site: 30,000 PVs on 50 IOCs for 200 clients, and what goes on there besides updates."""

import signal
import time

import psutil

from cagw.errors import UserError
from cagw.lab.bench.rig import DIRECT, OURS, PAIRS, Rig, kill
from cagw.lab.bench.workloads import COUNTER, Figures, Size
from cagw.lab.clients.load import MAX_CIRCUITS

_RECORDS_PER_IOC, _PVS_PER_CLIENT = 600, 150
_SCAN_SECONDS = 10
# With its share of the clients and the gateways.
_BYTES_PER_IOC = 16e6


def whole_site(rig: Rig, size: Size) -> Figures:
    if rig.command == DIRECT:
        return {}
    iocs = size.of(50)
    circuits = iocs * _RECORDS_PER_IOC // _PVS_PER_CLIENT
    if psutil.virtual_memory().available < iocs * _BYTES_PER_IOC:
        raise UserError(f"it needs {iocs * _BYTES_PER_IOC / 1e9:.1f} GB of memory; lower --size")
    plant = rig.start_plant(COUNTER % _SCAN_SECONDS, iocs, _RECORDS_PER_IOC)
    rig.start_gateway()
    meter, start = rig.meter(), time.monotonic()
    clients = []
    for first in range(0, circuits, MAX_CIRCUITS):
        numbers = min(MAX_CIRCUITS, circuits - first), first * _PVS_PER_CLIENT, _PVS_PER_CLIENT
        clients.append(rig.client("watch", _PVS_PER_CLIENT, *numbers))
        clients[-1].figures()
    figures = {
        "connect, s": time.monotonic() - start,
        **meter.stop().figures("CPU to connect", "s"),
        "memory, MB": rig.megabytes(),
    }
    meter = rig.meter()
    for client in clients:
        client.ask()
    time.sleep(_SCAN_SECONDS)
    updates = sum(client.ask()["updates"] for client in clients)
    figures |= meter.stop().figures("CPU per update", "µs", 1e6 / max(updates, 1))
    if rig.command not in (OURS, *PAIRS):
        return figures
    (rig.folder / "gateway.command").write_text("R1 R2 AS R3 R4\n")
    for worker in rig.workers:
        worker.send_signal(signal.SIGUSR1)
    rig.await_log("report 4 written", len(rig.workers))
    for client in clients[: len(clients) // 2]:
        kill(client.process)
    kill(plant)
    rig.await_status("connected", lambda count: count == 0)
    time.sleep(size.seconds)
    figures["longest hold, ms"] = max(rig.status("longestHold"))
    if rig.command in PAIRS:
        figures["failovers"] = max(rig.status("rmt:failovers"))
    return figures
