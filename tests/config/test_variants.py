"""Files as people paste and save them."""

from pathlib import Path

import pytest

from cagw.config.loading import parse
from cagw.errors import UserError
from cagw.policy.pvlist import parse_pvlist
from cagw.rmt.daemon.key_spellings import other_spellings
from rig.pair import PATIENT, Pair

EXAMPLE = (Path(__file__).parents[2] / "config/pair.toml").read_text()
KEY = b"0123456789abcdef" * 4


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("key_file = ", "key_file =\N{NO-BREAK SPACE}", r"line 16.*U\+00A0 only looks like"),
        ('"pair.key"', "\u201cpair.key\u201d", r"line 16.*U\+201C only looks like"),
        ("# One file", "```toml\n#", "line 1.*Markdown fence"),
        ("[pair]", "[pair", "correct the TOML syntax"),
    ],
)
def test_what_a_paste_leaves_in_the_configuration_is_named(old, new, cause):
    with pytest.raises(UserError, match=cause):
        parse(EXAMPLE.replace(old, new).encode(), Path("pair.toml"))


def test_a_colour_code_cannot_turn_a_deny_off():
    with pytest.raises(UserError, match="f:2: the line holds a terminal's colour code"):
        parse_pvlist(".* ALLOW\n\x1b[1mPS[0-9] DENY", "f")


def test_a_pvlist_without_a_rule_is_a_warning():
    (warning,) = parse_pvlist("# to come\n", "f").warnings
    assert "no name is served" in warning.text


def test_a_key_that_was_pasted_with_another_line_end_is_named(site):
    assert KEY + b"\n" in other_spellings(b"\xef\xbb\xbf" + KEY + b"  \r\n")
    assert other_spellings(bytes(range(32))) == []
    pair = Pair(site, "127.0.0.1", timing=PATIENT.replace("15000", "3000"))
    (site.folder / "pair.key").write_bytes(KEY + b"\n")
    (site.folder / "other.key").write_bytes(KEY + b"\r\n")
    other = site.write("other.toml", pair.path.read_text().replace("pair.key", "other.key"))
    pair.start("a", ["rmtd"]).start("b", ["rmtd"], other)
    for node in "ab":
        pair.await_alarm(node, "the key files differ only in white space or line ends")
