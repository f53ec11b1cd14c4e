"""Clients that check what they get. Each runs as a process of its own, on one of the lab's hosts.

`probe.py` measures the gaps in the data and in the replies to searches. `load.py` monitors and
writes, and reports any value that is corrupt or any write that is out of turn. It uses libca
(`libca.py`) or caproto (`caproto_client.py`) through the same calls.

A client passes no judgement itself. It prints what it has seen as lines of JSON, with times from
its host's monotonic clock, and `steps/record.py` collects them. Read `probe.py` first.
"""
