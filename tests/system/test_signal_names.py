import signal

import pytest

from cagw.system.signal_names import parse_signal


@pytest.mark.parametrize(
    ("text", "number"), [(10, 10), ("usr2", 12), ("SIGRTMIN+2", signal.SIGRTMIN + 2)]
)
def test_a_signal_is_a_number_or_a_name(text, number):
    assert parse_signal(text) == number


@pytest.mark.parametrize("text", ["", "0", "KILL", "SIGNOPE", "NOPE+99", "RTMIN+70", "-1"])
def test_what_is_no_signal_is_refused(text):
    with pytest.raises(ValueError, match="is not a signal"):
        parse_signal(text)
