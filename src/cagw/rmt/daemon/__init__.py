"""The `rmtd` process: its loop, its sockets, and what it tells an operator.

This folder acts on the decisions of `core/`. `main.py` starts the process. `supervisor.py` is the
loop, which steps the node whenever a heartbeat arrives or a timer falls due. A step never awaits,
so the heartbeats and the orders that it sends always agree.

`paths.py` has the heartbeat sockets, and `ioc_network.py` finds the third path. `wiring.py` makes
the monitors that the configuration calls for, and `control.py` serves the drivers and `rmtctl`. The
status and most alarms are worded in `overview.py`, and their remedies in `remedies.py`.
`kernel_probes.py`, `safeguards.py` and `etcd.py` do the I/O of a quick takeover, the fence and the
arbiter. Read `supervisor.py` first.
"""
