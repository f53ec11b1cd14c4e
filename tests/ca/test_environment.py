"""The EPICS variables, beside EPICS base's own reading of them."""

import ctypes
import os
import socket
from ctypes import byref, c_char_p, c_double, c_int, c_long, c_ushort

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from cagw.ca.addresses import read_address
from cagw.ca.environment import Environment
from cagw.errors import UserError
from cagw.gateway.setup.options import Options
from cagw.gateway.setup.settings import settle
from cagw.system.host_names import is_numeric
from rig.c_libraries import com

NAME = "CAGW_TEST_VARIABLE"
PARAMETER = (c_char_p * 2)(NAME.encode(), b"")
com.envGetInetPortConfigParam.restype = c_ushort


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=5).map("".join)


def both(text):
    os.putenv(NAME, text)
    return Environment({NAME: text})


NUMBERS = made_of(*"0156-+ .ex_\t", "50", "5000", "6064", "65535", "0x", "e3", "inf", "٣")


@given(NUMBERS)
@example("5000")
@example("5001")
@example("65536")
@example(" 6064 # a comment")
def test_a_port_is_read_as_base_reads_it(text):
    assert both(text).port(NAME, 5064) == com.envGetInetPortConfigParam(PARAMETER, 5064)


@given(NUMBERS)
@example("1e7")
@example("0x10000")
def test_an_integer_is_read_as_base_reads_it(text):
    env, value = both(text), c_long(-7)
    com.envGetLongConfigParam(PARAMETER, byref(value))
    if abs(value.value) < 2**62:
        assert env.integer(NAME, -7, 2**62, -(2**62)) == value.value


@given(NUMBERS)
@example("1e999")
@example("0x1.8p1")
@example("30s")
def test_a_time_is_read_as_base_reads_it(text):
    env, value = both(text), c_double(30)
    com.envGetDoubleConfigParam(PARAMETER, byref(value))
    assert env.period(NAME, 30) == max(value.value, 0.1)


@given(made_of("yes", "YES", "Yes", "no", "NO", "1", "true", " "))
def test_a_switch_is_read_as_base_reads_it(text):
    env, value = both(text), c_int(1)
    com.envGetBoolConfigParam(PARAMETER, byref(value))
    assert env.switch(NAME, True) == value.value


def base_address(text):
    found = ctypes.create_string_buffer(16)
    if com.aToIPAddr(text.encode(), 5064, found) == 0:
        return socket.inet_ntoa(found.raw[4:8]), int.from_bytes(found.raw[2:4])
    return None


OCTETS = st.sampled_from(["0", "1", "010", "09", "127", "+1", "255", "256"])
PORTS = st.sampled_from(["", ":1", ":6064", ":+06064", ":65536", ":", ":x", ":1x", ":1:2"])


# Only what base reads without asking DNS.
@given(st.lists(OCTETS, min_size=4, max_size=4).map(".".join), PORTS)
@example("2130706433", ":7")
@example("4294967296", "")
@example("127.1", "")
@example("0x7f.0.0.1", ":7")
def test_an_address_is_read_as_base_reads_it(host, port):
    try:
        found = read_address(host + port, 5064)
    except ValueError:
        found = None
    if found or port in ("", ":1", ":6064", ":+06064", ":65536"):
        assert found == base_address(host + port)
        assert found is None or is_numeric(found.host)
    else:
        assert base_address("127.0.0.1" + port) is None


@pytest.mark.parametrize(
    ("variables", "expected", "warnings"),
    [
        ("CA_SERVER_PORT=6064 CAS_SERVER_PORT=", {"port": 6064}, 0),
        ("CA_SERVER_PORT=6064 CAS_SERVER_PORT=x", {"port": 5064, "ioc_port": 6064}, 1),
        ("CA_SERVER_PORT=4000", {"port": 5064, "ioc_port": 5064}, 1),
        ("CA_REPEATER_PORT=6065", {"beacon_port": 6065}, 0),
        ("CA_REPEATER_PORT=6065 CAS_BEACON_PORT=0", {"beacon_port": 5065}, 1),
        ("CA_BEACON_PERIOD=2", {"beacon_period": 2}, 0),
        ("CA_BEACON_PERIOD=2 CAS_BEACON_PERIOD=0", {"beacon_period": 15}, 1),
        ("CA_MAX_SEARCH_PERIOD=5", {"max_search_period": 60}, 1),
        ("CA_CONN_TMO=soon", {"echo_period": 30}, 1),
        ("CA_MCAST_TTL=256", {"multicast_ttl": 1}, 1),
        ("CA_AUTO_ARRAY_BYTES=1 CA_MAX_ARRAY_BYTES=1e7", {"max_array_bytes": 16896}, 2),
        ("CA_AUTO_ADDR_LIST=no", {"auto_search": False, "auto_beacons": False}, 0),
        ("CA_AUTO_ADDR_LIST='NO'", {"auto_search": False}, 1),
        ("CA_AUTO_ADDR_LIST=No", {"auto_search": True, "auto_beacons": True}, 1),
        ("CA_AUTO_ADDR_LIST=0", {"auto_search": True}, 1),
        ("CA_AUTO_ADDR_LIST=NO CAS_AUTO_BEACON_ADDR_LIST=1", {"auto_beacons": True}, 1),
        ("CAS_AUTO_BEACON_ADDR_LIST=No", {"auto_beacons": False}, 0),
        ("CA_ADDR_LIST=a,b~010.0.0.1", {"search": (("10.0.0.1", 5064),)}, 2),
        ("CA_ADDR_LIST=a~b:7 CAS_BEACON_ADDR_LIST=", {"beacons": (("a", 5065), ("b", 7))}, 0),
        ("CA_ADDR_LIST=a CAS_BEACON_ADDR_LIST=b", {"beacons": (("b", 5065),)}, 0),
        ("CA_ADDR_LIST=a CAS_BEACON_ADDR_LIST=~", {"beacons": ()}, 0),
        ("CAS_INTF_ADDR_LIST=a:7", {"listen": (("a", 7),), "udp_port": 5064}, 0),
    ],
)
def test_variables_fall_back_as_in_base_and_the_cpp_gateway(variables, expected, warnings):
    """A tilde stands for a space."""
    pairs = [f"EPICS_{each}".replace("~", " ").split("=") for each in variables.split()]
    settings = settle(Options(), Environment(dict(pairs)))
    assert {key: getattr(settings, key) for key in expected} == expected
    assert len(settings.warnings) == warnings
    assert all(each.partition(":")[0] in dict(pairs) for each in settings.warnings)


def test_a_flag_is_read_as_its_variable_which_is_then_not_read():
    env = Environment({"EPICS_CA_ADDR_LIST": "a,b", "EPICS_CAS_IGNORE_ADDR_LIST": "c"})
    settings = settle(Options(cip="ioc 1.2.3.256", signore=""), env)
    assert (settings.search, settings.beacons) == ((("ioc", 5064),), (("ioc", 5065),))
    assert (settings.ignore, [each[:17] for each in settings.warnings]) == (
        (),
        ["-cip: '1.2.3.256'"],
    )


def test_an_interface_list_with_nothing_usable_never_means_every_interface():
    with pytest.raises(UserError, match="EPICS_CAS_INTF_ADDR_LIST: 'a,b' holds no address"):
        settle(Options(), Environment({"EPICS_CAS_INTF_ADDR_LIST": "a,b"}))
