"""`rmtctl doctor`: finds what is wrong with an installation, and says how to repair it.

A pair can fail to form for many reasons that look alike from outside, such as a wrong address, a
closed port or a different key. Each module here checks one subject and gives `Finding`s. A finding
that is not ok always has a remedy.

The checks change nothing, and must work while any of the daemons is down. They run in the order in
which their faults are best repaired:

1. The files and this host's addresses (`files.py`, `addresses.py`). `--offline` ends here.
2. The daemons, their ports and their privileges. `daemons.py` asks each daemon once, and the later
   checks share its answers as a `LiveNode`.
3. The network: the partner, the arbiter and the IOCs (`pairing.py`, `safeguards.py`, `iocs.py`).
   These checks send packets, so they run only if this host has the public address that the file
   gives it.
4. The state of the pair, which is mostly a consequence of the rest.

Read `examination.py` first, which is also where to add a check.
"""
