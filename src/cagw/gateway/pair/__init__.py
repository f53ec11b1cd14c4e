"""The worker as one node of a redundant pair.

The worker decides nothing about its role. `rmtd` grants it a lease, which says whether it may
answer searches and which service addresses (virtual IPs) it holds. `membership.py` follows that
lease and reports back. A lease that is not renewed runs out, and the worker then falls silent.
While the lease lets it answer searches, `balance.py` chooses the node that each reply names.

A client's TCP circuit to a service address can go on at the other node, in one of two ways.
`service_circuits.py` watches the lease and starts whichever is needed. Each folder imports only
those below it in this list:

    move/      A move: both nodes work, and the old one hands its circuits over.
    crash/     A takeover: the old node is lost, and the survivor resumes from a journal.
    circuits/  What both ways share: a circuit as plain data, and back again.
    writes/    The circuits to the IOCs that go along with a client's, and carry its writes.
    links/     The connections to the partner's worker and to `rmt-driver`.

Both ways keep the same two promises. A client's stream is never corrupted, and a write is never
repeated or executed after a later one. When a node cannot be sure of both, it resets the circuit,
counts the reason, and leaves the client to reconnect.
"""
