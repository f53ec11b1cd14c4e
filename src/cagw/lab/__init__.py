"""The demo and its example IOC."""
