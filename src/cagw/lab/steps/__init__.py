"""The sentences that a scenario may use, and the world that they act on.

A step is a function, which the decorator of `vocabulary.py` gives a sentence. It acts on a `World`:
the hosts of one run, with the pair, the IOC and the clients on them. `actions.py` sets the scene
and brings the faults, and `expectations.py` says what must follow. All that the clients see goes
into a `Record`, from which the times are worked out afterwards.
"""
