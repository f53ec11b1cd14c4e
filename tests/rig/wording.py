"""Keeps a test that looks for the absence of a message from passing because it was reworded."""

import functools
from pathlib import Path

import cagw


@functools.cache
def _source():
    return "\n".join(path.read_text() for path in Path(cagw.__file__).parent.rglob("*.py"))


def can_say(words):
    """Returns the words, which the source must still have."""
    is_there = words in _source()
    assert is_there, f"no message has {words!r} any more; give the test the new words"
    return words
