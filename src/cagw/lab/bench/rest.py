"""What a gateway costs while it has no client, and how soon it serves after a start.

Memory is given in two ways. RSS counts the interpreter and its libraries again for each process.
PSS shares them out among the processes that use them, and so is what a host pays.
"""

import socket
import statistics
import subprocess
import sys
import time

from cagw.ca import wire
from cagw.errors import UserError
from cagw.lab.bench.rig import DIRECT, PAIRS, Rig
from cagw.lab.bench.workloads import Figures, Size

_STARTS = 3
_POLL_SECONDS, _PATIENCE = 0.002, 60.0
_GREETING = wire.message(wire.Command.VERSION, 0, wire.MINOR_VERSION) + wire.message(
    wire.Command.ECHO
)


def at_rest(rig: Rig, size: Size) -> Figures:
    if rig.command == DIRECT:
        return {}
    rig.start_gateway()
    time.sleep(size.seconds / 2)
    meter, start = rig.meter(), time.monotonic()
    time.sleep(size.seconds)
    figures = meter.stop().figures("CPU", "% of a core", 100 / (time.monotonic() - start))
    if rig.command in PAIRS:
        nodes = [[it.memory_full_info() for it in each] for each in rig.daemons.values()]
        for kind in ("pss", "rss"):
            largest = max(sum(getattr(it, kind) for it in node) for node in nodes)
            figures[f"rmtd and rmt-driver, MB of {kind.upper()}"] = largest / 1e6
        figures["rmtctl status, s"] = statistics.median(_ask_status(rig) for _ in range(_STARTS))
    figures["first answer, s"] = statistics.median(_restart(rig) for _ in range(_STARTS))
    return figures


def _ask_status(rig: Rig) -> float:
    words = "-m", "cagw.cli.rmtctl", "--config", str(rig.pair.config_path), "--node", "a", "status"
    start = time.monotonic()
    result = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False)
    if result.returncode:
        raise UserError(result.stderr.strip())
    return time.monotonic() - start


def _restart(rig: Rig) -> float:
    """The answer is on a circuit, because a node that restarts as the slave answers no search."""
    start = rig.restart_worker()
    while time.monotonic() < start + _PATIENCE:
        try:
            with socket.create_connection(rig.servers[0], _PATIENCE) as sock:
                sock.sendall(_GREETING)
                if sock.recv(1):
                    return time.monotonic() - start
        except OSError:
            time.sleep(_POLL_SECONDS)
    raise UserError("the gateway does not answer after a restart")
