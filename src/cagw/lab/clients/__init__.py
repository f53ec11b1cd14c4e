"""Clients that check what they get. Each runs as a process of its own, on one of the lab's hosts.

`probe.py` measures the gaps in the data and in the replies to searches. `load.py` monitors, and can
also run a scan, a feedback loop or a camera on the records of `records.py`. It uses libca
(`libca.py`) or caproto (`caproto_client.py`) through the same calls. `JavaLoad.java` does the same
jobs with the Java client, and `lwip_load.c` does them on a TCP that is not Linux's.

A client passes no judgement itself. It prints what it has seen as lines of JSON, with times from
its host's monotonic clock, and `steps/record.py` collects them. Read `probe.py` first.
"""
