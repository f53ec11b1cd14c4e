"""`cagw demo`: a pair and an example IOC on this host, put through a failover and a power cut.

The demo must run for anybody, so it needs no root, no compiler and no EPICS base. Its IOC
(`example_ioc.py`) and its clients use caproto. The daemons are the real ones, and every value that
it prints has come through them.

Read `tour.py` first. It runs a pair on loopback addresses, and shows a failover. `power_cut.py`
then shows a circuit that outlives its node. That needs service addresses, and so runs in network
namespaces. On a host that forbids those, the tour kills the loopback master instead, and says why
its clients have to reconnect.
"""
