"""The IOC's side of a circuit that can go on at the other node.

Nobody can ask an IOC whether it has executed a write. Its TCP can be asked which byte it expects
next, though, and a put-callback's completion comes only on the circuit that carried it. So with
`ioc_service` addresses, a write goes by a circuit that moves along with its client's:

- A client that writes has a *write circuit* of its own to each IOC that it writes to
  (`write_circuit.py`). It begins at the `ioc_service` address that belongs to the client's service
  address. Reads and subscriptions stay on the shared circuits, and the client's route keeps the
  order between the two with fences.
- `write_circuits.py` opens one at the client's first write, and closes it when it is idle.
- A write that cannot have one takes the shared circuit (`requests.py`), as it does without
  `ioc_service`. If the node is then lost, the write's outcome is unknown.

A write circuit is small, because it has no bulk input and nobody else's requests. That is what lets
the journal and the mirror hold every byte of it.
"""
