from hypothesis import given
from hypothesis import strategies as st

from cagw.config import variables

TEXT = """\ufeff# EPICS_CA_CONN_TMO=1
CAGW_NODE=gw1\r
  EPICS_CA_ADDR_LIST = 'a b'
EPICS_CA_SERVER_PORT="6064"
EPICS_CA_NAME_SERVERS=it's
PATH=/nowhere
"""


def test_it_takes_the_variables_that_concern_the_pair(tmp_path):
    assert variables.beside(tmp_path / "pair.toml") == {}
    (tmp_path / "pair.env").write_text(TEXT)
    assert variables.beside(tmp_path / "pair.toml") == {
        "CAGW_NODE": "gw1",
        "EPICS_CA_ADDR_LIST": "a b",
        "EPICS_CA_SERVER_PORT": "6064",
    }


@given(st.binary())
def test_any_value_is_passed_over_or_fit_for_the_environment(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "any.env"
    path.write_bytes(b"CAGW_NODE=" + value)
    assert b"\0" not in variables.beside(path).get("CAGW_NODE", "").encode()
