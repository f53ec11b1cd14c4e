"""Sockets, their backlogs, and host names.

`stream.py` is a TCP connection that carries CA messages, and is the base of the circuits to clients
and to IOCs. It never blocks. It keeps the output that its peer has not taken, and reports itself
congested when there is too much. It does not decide what to leave out: its subclass does.

A lookup of a host name can take many seconds, so `resolver.py` makes it in a thread, and the rest
of the worker reads the last answer.

`listeners.py` opens the sockets on which clients reach the gateway. It takes them through
`ports.py`, so that `cagw check` can rehearse a start with the same code.
"""
