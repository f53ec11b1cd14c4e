"""Feeds the parsers bad input. `scripts/fuzz` does it at length, and the tests briefly."""
