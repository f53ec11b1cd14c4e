"""The CA server that clients talk to.

A client first searches for a name. `answers.py` asks the policy, waits until the PV is connected
upstream, and replies. The client then opens a circuit, which `clients.py` accepts, and asks for a
channel, which `opening.py` grants. Each later request takes this path:

1. `client.py` checks it and finds its channel. To support a new kind of request, start with
   `ClientCircuit.on_message`.
2. `channel.py` checks its size against the PV's, and makes a `Request` of it.
3. `route.py` keeps it in order with the client's other requests to the same IOC.
4. `requests.py` sends it to the IOC, and gives the answer back with the client's own ids.

A small read or plain write that has nothing to wait for takes `relay/shortcuts.py` instead, which
must be kept true to these steps.

These always hold:

- One client's writes reach an IOC in order with its other requests to that IOC, and only once.
- Access rights are checked when a request is forwarded, so a request that waits obeys a reload.
- A client never slows an IOC's events or another client. A slow client gets only the newest value
  of each subscription (`metering.py`), but a reply to a request is never left out.
- An IOC that hangs holds up only the requests to that IOC, up to a stated limit.

Nothing here imports the pair. The pair watches circuits through `observer.py`, and chooses the node
that a search reply names through `Role` in `answers.py`.
"""
