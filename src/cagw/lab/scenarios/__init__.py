"""Reads and runs scenario files, for `cagw lab`. The built-in ones are the `.steps` files here.

`scenario.py` matches every line of a file to a step before anything runs, so a mistake is reported
at once with its line. `runner.py` gives each run fresh hosts, so no run depends on another.
`results.py` and `timeline.py` present the outcome.

A `Given` step sets the scene, a `When` step brings a fault, and a `Then` step says what must
follow. The times of a run count from its first `When`. The first step that fails ends the run, and
a run also fails if any of its processes crashes. Read `standard.steps` first, and then `runner.py`.
"""
