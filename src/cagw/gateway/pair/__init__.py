"""The worker as a node of a pair: its orders, and what becomes of its circuits."""
