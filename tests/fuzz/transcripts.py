"""Prints a digest of all that clients and IOCs receive, in each of many seeded conversations.

    python -m fuzz.transcripts [--no-shortcuts]

The digests must not depend on the relay's form, nor on whether it takes its shortcuts.
"""

import contextlib
import hashlib
import itertools
import sys
from unittest import mock

from cagw.gateway.downstream.client import ClientCircuit
from cagw.gateway.relay import RELAY, shortcuts
from fuzz.inputs import Choices, mutants, noise
from fuzz.traffic import converse
from fuzz.world import World

CONVERSATIONS = 150


class StillWorld(World):
    """Its clock stands still between two waits, however often the gateway looks at it."""

    def __init__(self, choices):
        super().__init__(choices)
        self._tick = 0


def transcript(data):
    def act(world):
        converse(choices, world, lies=choices.rarely(4))
        world.settle()
        digests.extend(hashlib.sha256(peer.transcript).hexdigest()[:8] for peer in world.peers)

    choices, digests, numbers = Choices(data), [], itertools.count()

    def number(circuit):
        """Sets of circuits would otherwise be in the order of their addresses in memory."""
        return vars(circuit).setdefault("number", next(numbers))

    with (
        mock.patch.object(ClientCircuit, "__hash__", number),
        mock.patch("time.time", return_value=1e9),
    ):
        StillWorld(choices).run(act)
    return " ".join(digests)


def main():
    with contextlib.ExitStack() as stack:
        if "--no-shortcuts" in sys.argv:
            assert RELAY == "plain Python"
            for end in (shortcuts.ClientEnd, shortcuts.IocEnd):
                stack.enter_context(mock.patch.object(end, "take_shortcut", lambda _, data, at: at))
        print(RELAY)
        for data in itertools.islice(mutants(noise(600), 0), CONVERSATIONS):
            print(transcript(data))


if __name__ == "__main__":
    main()
