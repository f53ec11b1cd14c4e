"""The worker: it relays Channel Access between clients and IOCs."""
