"""The messages between the processes of one host: `rmtd`, the worker, `rmt-driver` and `rmtctl`.

They meet at Unix sockets in the node's run directory, and each end checks the other's user
(`local.py`). The daemons may start and restart in any order, so the end that connects keeps trying.

A driver's end of the link is `follower.py`. It keeps the latest order as a `Lease`, whose deadline
is on the host's monotonic clock. An order that has waited in a queue therefore grants nothing.

Neighbouring releases must understand each other. In `messages.py` a new field therefore has a
default, and a reader ignores the fields that it does not know.

Read `messages.py` first. `queries.py` is the end that `rmtctl` uses.
"""
