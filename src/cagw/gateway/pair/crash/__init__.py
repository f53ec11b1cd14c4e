"""A takeover: the old node is lost, and the survivor resumes its circuits from a journal.

The survivor must have every byte that a client or an IOC may still need. While both nodes work,
each one sees to that for its own circuits:

1. `enrolment.py` has `rmt-driver` read a new stream's TCP sequence numbers.
2. `protection.py` observes the circuit, and `copier.py` copies its output. `frames.py` sends all
   that to the partner as one frame in each pass (`records.py`), before any client gets the output.
3. The partner reads the frames (`journal.py`) into a `replica.py` of each circuit's state and a
   `transcript.py` of its output. It also connects to the circuit's PVs (`prefetch.py`).
4. Input needs no help from the worker, because the kernel mirrors it (`driver/tcp/mirror.py`).

A write waits at the old node until the partner has confirmed the frame that records it. So input
that the journal lacks was never executed, and the survivor executes it. A write that the journal
has is in one of three places:

    It waits for a write circuit.    The journal has it whole, and the survivor submits it.
    It is in a write circuit.        The survivor resumes that circuit too (`../writes/`).
    It is meant for a shared one.    Until the journal says that the IOC has it, nobody knows the
                                     outcome, and the survivor sends the client an error.

When the address arrives, `takeover.py` asks each peer's TCP where it stands (`inquest.py`).
`verdict.py` compares the answer with the journal, and decides to resume or to reset. Read that file
first. A resumed circuit then sends the current value of each subscription.
"""
