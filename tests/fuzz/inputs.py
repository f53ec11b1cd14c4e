"""Makes inputs, and reads one as a series of choices."""

import io
import random


class Choices:
    """Past the end of its bytes it always takes the first option."""

    def __init__(self, data):
        self._stream, self._size = io.BytesIO(data), len(data)
        self.take = self._stream.read

    def __bool__(self):
        return self._stream.tell() < self._size

    def below(self, limit):
        return int.from_bytes(self.take(1)) % limit

    def rarely(self, one_in):
        return self.below(one_in) == one_in - 1

    def pick(self, options):
        return options[self.below(len(options))]

    def damage(self, data):
        start = int.from_bytes(self.take(2)) % (len(data) + 1)
        return data[:start] + self.take(self.below(4)) + data[start + self.below(4) :]


def noise(size):
    """Seeds for a target that reads choices, to which any bytes mean something."""
    return [random.Random(seed).randbytes(size) for seed in range(40)]


def mutants(seeds, seed):
    """The seeds, and then no end of variations on them."""
    yield from seeds
    rng = random.Random(seed)
    while True:
        data = rng.choice(seeds)
        for _ in range(rng.choice([1, 1, 2, 4, 8])):
            start, other = rng.randint(0, len(data)), rng.choice(seeds)
            piece = other[rng.randint(0, len(other)) :][: rng.choice([1, 2, 4, 16, 200])]
            piece = rng.choice([b"", rng.randbytes(1), piece, piece, piece[:4] * 50])
            data = data[:start] + piece + data[start + rng.choice([0, 1, len(piece)]) :]
        yield data
