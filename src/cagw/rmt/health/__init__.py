"""Finds out whether this node is fit to serve.

`rmtd` has one `Monitor` for each thing that it watches. A monitor does its slow work in the
background and answers from what it last learned, so no driver can delay a heartbeat.

The worker counts as healthy when it answers a real CA request (`worker_monitor.py`). The networks
count as healthy when their links have a carrier and a witness, which is some other host, answers
(`reachability.py`). A witness that neither node can reach says nothing about either node.

Read `monitors.py` first. Its `check_up` sums the monitors up as one health, which is the worst.
"""
