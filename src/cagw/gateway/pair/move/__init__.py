"""A move: both nodes work, and the old one hands its circuits over with their address.

`rmtd` orders the three stages, and `moves.py` starts each node's part:

    Stage      The address is    Old node (`departure.py`)     New node (`arrival.py`)
    preparing  on the old node   names its PVs                 connects to them
    crossing   on neither node   captures and sends sockets    rebuilds them
    handed     on the new node   finishes its open requests    lets the sockets speak

Neither kernel hears the clients while the address is on neither node, so nothing changes under the
capture. The clients' TCP sends again whatever was lost meanwhile.

A request that the old node has already forwarded finishes there, and its answer follows the
circuit (`unfinished_requests.py`). The new node holds back the client's later requests to that IOC
until the old node says that the IOC has the earlier ones. A write circuit moves with its client
instead (`captured_writers.py`), so its put-callbacks finish at the new node. A circuit that has
been captured never goes on at the old node, even if the move fails.

`move_link.py` has the messages between the two workers.
"""
