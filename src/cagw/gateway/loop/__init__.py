"""The pump, which is the one task that serves every socket, and its clocks.

A task for each socket would pay trio's scheduler for every packet. The pump instead works in
passes. A pass reads each ready socket once, and then writes each socket that has output once. The
code that handles a message is therefore an ordinary function, which runs to its end and never
awaits. That gives the rest of the worker four rules:

- To send, append to a stream's output. The pump sends it when the pass ends, so the pair can tell
  its partner of a pass's output before any client sees it.
- Use `Pump.soon` for a step that must not run in the middle of the caller's changes.
- Work that grows with the number of PVs or clients is a chore, which is a generator that the pump
  runs for a few milliseconds in each pass. Anything may change at one of its yields.
- An object that lasts must break its own reference cycles when it ends, because `collector.py`
  hides old objects from Python's garbage collector.

Read `pump.py` first. `deadlines.py` has the timeouts, and `meters.py` the counters.
"""
