"""Small interfaces to the operating system, which every other package may use.

Nothing here knows of gateways or pairs. Logging deserves a note: a stalled disk must not stall a
daemon, so `logs.py` hands its lines to a thread (`line_writer.py`), which counts those that it has
to drop.
"""
