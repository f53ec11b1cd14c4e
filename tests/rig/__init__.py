"""Real peers, processes and networks for the tests."""
