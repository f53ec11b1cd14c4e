"""The sentences that a scenario may use, and the world that they act on.

A step is a function, which the decorator of `vocabulary.py` gives a sentence. It acts on a `World`:
the hosts of one run, with the pair, the IOC and the clients on them. `actions.py` sets the scene
and brings the faults, and `expectations.py` says what must follow. All that the clients see goes
into a `Record`, from which the times are worked out afterwards.

`jobs.py` starts the clients that suffer most from a fault, and `harms.py` counts what they suffer.
`campaign.py` takes the same clients through one fault after another.

A step that fails raises `StepError`. A step that expects something gives `World.wait` a function
that names what is still in the way, so a failure says what was seen instead. Read `world.py` first.
To add a step, write one decorated function.
"""
