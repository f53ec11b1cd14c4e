"""Makes every decision of `rmtd`, with no I/O and no clock.

The caller gives a `Node` the time, the health of the drivers and the heartbeats that have arrived.
It gets back the heartbeats to send and the orders to give (`exchange.py`). The lab's simulation
calls the same code with a simulated clock and network, and so can try many thousands of faults.

- `machine.py` chooses the node's state. It is a pure function, and the place to start reading.
- `partner_watch.py` decides what the heartbeats prove about the partner.
- `kernel_watch.py` decides when the partner's kernel has fallen silent, which is known sooner.
- `placement.py` decides which service addresses this node holds, and when one moves.
- `safeguards.py` applies the optional arbiter (`arbitration.py`) and fence (`fencing.py`).
- `node.py` joins those and adds the timers.

Without a safeguard, two nodes that cannot hear each other both become master, which is called a
split brain. They settle it by rank as soon as they hear each other again.
"""
