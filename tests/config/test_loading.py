import contextlib
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cagw import config
from cagw.errors import UserError

EXAMPLE = (Path(__file__).parents[2] / "config/pair.toml").read_text()


def load(folder, text=EXAMPLE, node="a"):
    path = folder / "pair.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return config.load(path, node)


def test_the_example_loads_with_the_stated_defaults(tmp_path):
    host = load(tmp_path, node="b")
    pair = host.config.pair
    assert (pair.balance, pair.heartbeat_ms, pair.silence_ms) == ("alternate", 50, 300)
    assert (host.first, host.partner_name, host.run_dir) == (False, "a", Path("/run/cagw"))


def test_the_commented_keys_of_the_example_are_the_defaults(tmp_path):
    shown = EXAMPLE.partition("# The site's own")[0].replace("# [driver]", "[driver]")
    for key in ("balance", "heartbeat_", "silence", "run_dir", "firewall"):
        shown = shown.replace(f"# {key}", key)
    assert load(tmp_path, shown).config == load(tmp_path).config


def test_the_node_defaults_to_the_host_name(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "b.example.org")
    assert load(tmp_path, node=None).name == "b"
    monkeypatch.setattr(socket, "gethostname", lambda: "c")
    with pytest.raises(
        UserError, match="no node is named after this host, c; give --node a or --node b"
    ):
        load(tmp_path, node=None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "ioc_addresses",
            "ioc_adresses",
            "gateway.ioc_adresses: no such key; did you mean ioc_addresses?",
        ),
        ('key_file = "pair.key"', "", 'pair.key_file: it is missing; add key_file = "pair.key"'),
        ("[pair]", "[couple]", "pair: it is missing; add the table [pair]"),
        (
            '["198.51.100.255"]',
            '"198.51.100.255"',
            "gateway.ioc_addresses: found '198.51.100.255'; give a list",
        ),
        ('["198.51.100.255"]', "[]", "gateway.ioc_addresses: it is empty; write it as"),
        ('"198.51.100.255"', '"ioc:0"', "gateway.ioc_addresses[0]: '0' is not a port"),
        ("192.0.2.12", "192.0.2.312", "nodes.b.public: '192.0.2.312' is not a host's IPv4 address"),
        ("192.0.2.12", "192.0.2.11", "nodes: a.public and b.public are both 192.0.2.11"),
        ("[nodes.b]", '[nodes."b b"]', "nodes.b b: 'b b' is not a name"),
        (
            '# balance = "alternate"',
            'balance = "even"',
            "pair.balance: found 'even'; it must be 'alternate', ",
        ),
        ("# sport = 5064", 'sport = "5064"', "gateway.sport: found '5064'; give a whole number"),
        (
            "# sport = 5064",
            "sport = 70000",
            "gateway.sport: found 70000; it must be less than or equal to 65535",
        ),
        ("# silence_ms = 300", "silence_ms = 60", "pair: silence_ms must be at least four times"),
        ("# sport = 5064", 'mask = "vx"', "gateway.mask: 'vx' is not a mask"),
        ("# sport = 5064", 'cip = "x"', "gateway.cip: no such key; the key for -cip is ioc_"),
        (
            '# service = "192.0.2.21"',
            'service = "192.0.2.21"',
            "nodes: b has no service address; give one to both",
        ),
        (
            "# [commands.notify]",
            '[commands.x]\nstart = "ls -l"',
            "commands.x.start: found 'ls -l'; give a list",
        ),
        ("[nodes.b]", "[nodes.b", "line 35"),
    ],
)
def test_a_mistake_is_reported_by_key_with_its_remedy(tmp_path, old, new, message):
    with pytest.raises(UserError) as caught:
        load(tmp_path, EXAMPLE.replace(old, new))
    assert message in str(caught.value)
    assert str(caught.value).startswith(f"{tmp_path}/pair.toml: ")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_file_from_another_editor_reads_the_same(tmp_path, encoding):
    text = ("# Strahlführung\n" + EXAMPLE).replace("\n", "\r\n").rstrip()
    assert load(tmp_path, text.encode(encoding)).config == load(tmp_path).config


def test_a_missing_or_short_key_is_refused_with_the_command_that_makes_one(tmp_path):
    host = load(tmp_path)
    with pytest.raises(UserError, match=r"pair\.key_file: cannot read .*head -c 32"):
        host.read_key()
    (tmp_path / "pair.key").write_bytes(b"short")
    with pytest.raises(UserError, match="has 5 bytes and needs 32"):
        host.read_key()


KEYS = [
    "sport",
    "public",
    "private",
    "a",
    "c",
    "x.start",
    "x.y.z",
    "a.public",
    "firewall",
    "nodes",
    "pair",
]
VALUES = [
    "1",
    "-1",
    "nan",
    '""',
    '"x"',
    "[]",
    "[1]",
    '[["x"]]',
    "{}",
    "{a = 1}",
    "true",
    "1979-05-27",
]


@settings(max_examples=500, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, 40),
    st.sampled_from(KEYS),
    st.sampled_from(VALUES),
    st.sampled_from(["", "[commands]", "[nodes]"]),
)
def test_no_edit_brings_a_traceback(tmp_path, line, key, value, table):
    lines = EXAMPLE.splitlines()
    lines[line : line + 1] = [table, f"{key} = {value}"]
    with contextlib.suppress(UserError):
        assert load(tmp_path, "\n".join(lines)).name == "a"
