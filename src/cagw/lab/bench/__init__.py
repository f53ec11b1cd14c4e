"""`cagw bench`: gateways side by side, between real IOCs and libca.

A *subject* is what is measured: this gateway, a pair, a direct connection, or any gateway that
takes the C++ gateway's flags. A *workload* is a function that starts an IOC, the subject and some
clients on a `Rig`, and returns its figures by name.

The comparison has to be fair on a noisy machine. Each run therefore gets fresh processes, the
subjects take turns, and the median is shown. The gateways have one core, and the IOCs and the
clients have another. The client is written in C (`client.c`), because a Python callback costs more
than a gateway does.

Read `workloads.py` first. `results.py` runs the workloads, and `site.py` is the large one, whose
many IOCs come from `plant.py`. `rest.py` measures a gateway that has no client. Everything runs on
loopback, except a pair with service addresses, which gets its hosts from `network.py`.
"""
