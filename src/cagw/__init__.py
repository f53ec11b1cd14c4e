"""A redundant, load-balancing pair of EPICS Channel Access gateways."""
