"""`cagw demo`: a pair and an example IOC on this host, put through a failover and a power cut.

`tour.py` runs the pair on loopback addresses. `power_cut.py` needs service addresses, and so runs
in network namespaces.
"""
