"""Reads and runs scenario files, for `cagw lab`. The built-in ones are the `.steps` files here.

`scenario.py` matches every line of a file to a step before anything runs, so a mistake is reported
at once with its line. `runner.py` gives each run fresh hosts, so no run depends on another.
`results.py` and `timeline.py` present the outcome.
"""
