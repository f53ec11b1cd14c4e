"""The worker, `cagw`: it relays Channel Access (CA) between clients and IOCs.

The worker forwards the IOC's own bytes and rewrites only the ids in each message's header. It does
not decode values, so a client gets what the IOC would have given it. All clients of one PV name
share one channel at the IOC, and all that ask for the same events share one subscription.

Each folder imports only those below it in this list:

    pair/        Makes the worker one node of a redundant pair. A gateway on its own never loads it.
    admin/       What operators see and ask: status PVs, metrics, reports and reloads.
    downstream/  The CA server that clients talk to.
    upstream/    The CA client that talks to IOCs.
    net/         Sockets, their backlogs, and host names.
    loop/        The pump, which is the one task that serves every socket, and its clocks.
    relay/       The hot path, which is compiled: passes, framing, and the usual messages.
    setup/       Options and limits.

The three modules here start the worker. `process.py` makes it a Unix process with its user, logs
and signals, `server_mode.py` restarts it for `-server`, and `worker.py` assembles the folders. Read
`loop/pump.py` first, because every other module is written to its rules, and then `worker.py`.
"""
