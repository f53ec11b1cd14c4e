"""A redundant, load-balancing pair of EPICS Channel Access gateways.

Each host of a pair runs three daemons. `cagw`, the worker, relays between clients and IOCs. `rmtd`
decides with its partner which node is the master. `rmt-driver` does whatever needs privileges. They
are separate processes so that a busy worker cannot delay a heartbeat, and so that the process that
parses the clients' requests needs no privileges.

Each folder imports only those on the lines below it:

    cli/              The commands.
    lab/, doctor/     The demo, the failure lab and the benchmark, and `rmtctl doctor`.
    gateway/, driver/ The worker, and `rmt-driver`.
    rmt/              `rmtd`, and the messages between the daemons.
    config/           The configuration file.
    ca/, policy/      The Channel Access protocol, and who may access which PV.
    system/           The operating system.

Each folder's `__init__.py` says how that folder works, and which file to read first.
`docs/architecture.md` follows an update, a write, a move and a takeover across the folders.
"""

from time import monotonic_ns

# Every command imports this module first, so this process has read no file before this moment.
STARTED_NS = monotonic_ns()
