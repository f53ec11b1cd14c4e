"""A redundant, load-balancing pair of EPICS Channel Access gateways."""

from time import monotonic_ns

# Every command imports this module first, so this process has read no file before this moment.
STARTED_NS = monotonic_ns()
