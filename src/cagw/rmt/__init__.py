"""The redundancy monitoring task (RMT), `rmtd`: it decides which of two nodes is the master.

`rmtd` knows drivers, not gateways. A driver is anything that can be started, stopped and asked for
its health, so any program can be made redundant. In each step `rmtd` asks its drivers how they are,
takes in the partner's heartbeats, decides, and then sends heartbeats and orders. An order is a
lease with a deadline. A driver that stops hearing from `rmtd` therefore stops serving by itself.

Each folder imports only those below it in this list:

    daemon/  The process: its loop, its sockets, and what it tells an operator.
    health/  Finds out whether this node is fit to serve.
    ipc/     The messages between the processes of one host.
    core/    Makes every decision, with no I/O and no clock.

Read `core/machine.py` first.
"""
