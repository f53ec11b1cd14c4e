"""The Channel Access wire format, address lists and EPICS environment. No I/O."""
