import random

import pytest

from cagw.gateway.relay.records import SmallDict


@pytest.mark.parametrize("seed", range(5))
def test_a_small_dict_behaves_as_a_dict(seed):
    rng = random.Random(seed)
    for _ in range(200):
        small, model = SmallDict(), {}
        # With few keys it often has one item or none. Zero is an id, and is false.
        numbers = rng.sample([0, 1, 2**32 - 1, 1000], rng.randint(1, 4))
        for step in range(20):
            # Equal keys need not be the same object.
            key = rng.choice([int, int, int, lambda it: (6, it)])(str(rng.choice(numbers)))
            if rng.random() < 0.4:
                small[key] = model[key] = step
            else:
                assert small.pop(key, None) == model.pop(key, None)
            assert (len(small), bool(small)) == (len(model), bool(model))
            assert list(small) == list(model)
            assert list(small.items()) == list(model.items())
            assert list(small.values()) == list(model.values())
            for each in (key, *model, *numbers):
                assert (each in small, small.get(each)) == (each in model, model.get(each))
