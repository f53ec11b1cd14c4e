"""What operators see and ask: status PVs, metrics, reports and reloads.

The relay has no special case for any of this. The status PVs are a small CA server behind a socket
pair (`status_server.py`), which the relay takes for one more IOC, so the policy applies to them as
usual. The input PVs of the access file are read by a small CA client behind another socket pair
(`inputs.py`).

Status PVs and metrics read the same counters. A report or a survey for `rmtctl top` walks large
tables, so it runs as a chore while the gateway goes on serving.

`operations.py` takes an operator's orders, whether they come by signal, flag PV or command file.
`policy_keeper.py` carries out a reload. If a file is invalid, the old policy stays in force.
"""
