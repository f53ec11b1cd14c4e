"""Moves, probes and resets the worker's TCP connections, which needs privileges.

The worker decides, and this folder acts. `circuits.py` serves the worker's requests:

- For a move, `tcp_repair.py` reads a socket's state out of one kernel and puts it into the other.
- For a takeover there is no old socket to read. `probes.py` sends each client forged segments,
  and learns from its answers where the client stands in each stream.
- `mirror.py` has the input that the lost node's kernel took and its worker never read.
- `resets.py` ends the circuits that cannot be resumed, so that their clients search again at once.

`socket_keeper.py` holds a duplicate of each protected socket, so that the kernel does not close the
circuit when the worker dies. `conntrack.py` makes a circuit that arrives without a handshake known
to the host's firewall. `rivals.py` leads the clients back to this host after a split brain.

One rule keeps a move safe: a socket is read out only after its address has left this host, and its
copy speaks only after the address has arrived at the other. The client therefore never talks to two
kernels. Read `circuits.py` first.
"""
