"""The Channel Access wire format, address lists and EPICS environment. No I/O.

Every message is a header with a command, a payload size, a data type, a count and two parameters,
followed by its payload. The meaning of the parameters depends on the command. They are mostly ids:
the client's id of a channel (cid), the server's id of it (sid), and the id of a request or a
subscription. A gateway rewrites those ids and leaves the payload alone. Read `wire.py` first.
"""
