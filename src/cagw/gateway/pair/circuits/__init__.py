"""What a move and a takeover share: a circuit as plain data, and back again.

`circuit_state.py` reduces a client's circuit to its identity, its channels, its subscriptions and
its open requests. It keeps the ids that the client knows, and none of those towards the IOCs. At
the new node the circuit comes back in two steps:

1. `resumption.py` makes a circuit from that state. The circuit is held, so it neither reads nor
   sends, until `rmt-driver` has let the socket speak.
2. `probation.py` checks that the circuit really carries something, and otherwise resets it.

`returning_writers.py` then does the same for the circuit's write circuits.

A write on a shared circuit may still lie in the old node when the client goes on at the new one.
`stale_writes.py` makes sure that it cannot reach the IOC after the client's later writes.
"""
