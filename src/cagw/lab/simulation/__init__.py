"""Two nodes of `rmtd` on a simulated clock and network.

`model.py` runs the real code of `rmt/core/`, which has no I/O. `checker.py` brings a random
schedule of faults on it, and checks what must always hold. A schedule follows from its seed, so a
failure can be repeated exactly.

In every pair, while a heartbeat path works in both directions, there are never two masters
for longer than a lease. Soon after the faults end, there is exactly one master, and no address is
on two nodes.

A node is never presumed lost while its kernel is within reach. With an arbiter (`arbiter.py`),
neither the role nor an address is ever in use on both nodes, whatever the faults. Read `checker.py`
first.
"""
