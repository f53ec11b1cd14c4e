"""Two nodes of `rmtd` on a simulated clock and network.

`model.py` runs the real code of `rmt/core/`, which has no I/O. `checker.py` brings a random
schedule of faults on it, and checks what must always hold. A schedule follows from its seed, so a
failure can be repeated exactly.

Two things must hold. While a heartbeat path works in both directions, there are never two masters
for longer than a lease. Soon after the faults end, there is exactly one master, and no address is
on two nodes. Read `checker.py` first.
"""
