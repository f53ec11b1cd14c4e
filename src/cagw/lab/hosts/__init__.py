"""The hosts of a run, and the processes on them.

A host is a network namespace that the lab makes, or a site's own machine over SSH (`hosts.py`). In
both cases the lab starts an agent there (`agent.py`) and gives it orders (`remote.py`). An agent
whose input ends kills what it has started and undoes its faults, so a lab that is killed leaves
nothing behind.

`real_ioc.py` is the IOC. `load_ioc.py` is the same with a camera, and reports on the loads' writes.

`loopback.py` runs a pair on loopback addresses instead, which needs no privileges.
"""
