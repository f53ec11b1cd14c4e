"""A takeover: the old node is lost, and the survivor resumes its circuits from a journal.

While both nodes work, each one protects its own circuits:

1. `enrolment.py` has `rmt-driver` read a new circuit's TCP sequence numbers.
2. `protection.py` observes the circuit. It sends what it saw to the partner, as one frame of the
   journal (`journal.py`) in each pass, before any client gets that pass's output.
3. The partner keeps a copy of each circuit (`replica.py`), and connects to its PVs (`prefetch.py`).

A write waits at the old node until the partner has confirmed the frame that records it. So a write
that the journal lacks was never executed, and the client's TCP may safely send it again. It will
not if the old node's kernel had acknowledged it, and the circuit is then reset.

The journal also records when the IOC has taken the write. If the old node is lost between those two
records, nobody knows the outcome. The survivor then resets the circuit for a plain write, and
answers a put-callback with `ECA_DISCONN`.

When the address arrives, `takeover.py` has `rmt-driver` ask each client's TCP where it stands.
`verdict.py` compares the answer with the journal, and decides to resume or to reset. Read that file
first. A resumed circuit then sends the current value of each subscription.
"""
