from itertools import islice

import pytest

from fuzz.inputs import mutants
from fuzz.targets import TARGETS

# An input of these is a whole conversation.
COUNTS = {
    "client": 60,
    "ioc": 60,
    "moves": 60,
    "crowd": 40,
    "datagrams": 60,
    "heartbeat": 60,
    "framing": 60,
}


@pytest.mark.parametrize("name", TARGETS)
def test_no_variation_of_its_seeds_breaks_a_target(name):
    function, seeds = TARGETS[name]
    for data in islice(mutants(seeds, 0), COUNTS.get(name, 300)):
        try:
            function(data)
        except Exception as error:
            error.add_note(f"the input was {data!r}")
            raise
