import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.ca.addresses import parse_address_list


def test_a_list_has_addresses_names_and_ports_without_repeats():
    parsed = parse_address_list(" 10.0.0.255\tioc-1.lab:6064 10.0.0.255:5064 ", 5064)
    assert parsed == (("10.0.0.255", 5064), ("ioc-1.lab", 6064))


@pytest.mark.parametrize(
    "text", ["1.2.3", "1.2.3.256", "a,b", "::1", "ioc:", "ioc:65536", "a..b", "é"]
)
def test_what_is_not_an_address_is_refused(text):
    with pytest.raises(ValueError, match="is not a"):
        parse_address_list(text, 5064)


@given(st.text(alphabet="ab01.:- \t٣", max_size=30))
def test_whatever_parses_prints_as_the_same_list(text):
    parsed = ()
    with contextlib.suppress(ValueError):
        parsed = parse_address_list(text, 5064)
    assert parse_address_list(" ".join(map(str, parsed)), 1) == parsed
