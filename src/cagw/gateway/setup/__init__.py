"""Options and limits: what a worker is told before it starts.

Flags and the `[gateway]` table of the configuration file both fill in `Options`, in which None
means that nothing was said. `settings.py` lays those over the EPICS environment and the C++
gateway's defaults. The result, `Settings`, is complete, and is what the rest of the worker reads.

`limits.py` declares each limit with its default and its help text, from which its flag is made.
"""
