from pathlib import Path

import pytest

from rig.pair import Pair

EXAMPLES = Path(__file__).parents[2] / "config"


def explain(site, *words):
    done = site.run("cagw", "explain", *words, "-home", EXAMPLES)
    assert done.returncode == 0, done.stderr
    return [" ".join(line.replace(f"{EXAMPLES}/", "").split()) for line in done.stdout.splitlines()]


def check(site, *words):
    flags = ["-sip", "127.0.0.1", "-sport", site.port(), "-cip", "127.0.0.1"]
    return site.run("cagw", "check", *flags, *words)


def test_the_example_files_are_clean(site):
    done = site.run("cagw", "check", "--strict", "--policy", "-home", EXAMPLES)
    assert (done.returncode, done.stdout.endswith("no errors, no warnings\n")) == (0, True)


def test_check_warns_and_fails_only_when_strict(site):
    (site.folder / "gateway.pvlist").write_text("a ALLOW\n.* ALLOW Nowhere\n")
    (site.folder / "gateway.access").write_text("ASG(DEFAULT) { RULE(1,READ) }")
    done = check(site)
    assert done.stdout.splitlines() == [
        "gateway.pvlist:1: warning: unreachable: line 2 decides every name that it matches",
        "gateway.pvlist:2: warning: the group 'Nowhere' is not defined, so DEFAULT applies",
        "gateway.pvlist and gateway.access: no errors, 2 warnings",
    ]
    assert (done.returncode, check(site, "--strict").returncode) == (0, 1)


def test_check_reports_the_errors_of_both_files_of_a_pair(site):
    (site.folder / "list").write_text("[ DENY\nx DENY FROM\n")
    (site.folder / "gateway.access").write_text("ASG(")
    done = site.run(
        "cagw", "check", "--config", Pair(site, "127.0.0.1", gateway='pvlist = "list"').path
    )
    places = [Path(line.split()[1]).name for line in done.stderr.splitlines()]
    assert (done.returncode, places) == (1, ["list:1:", "list:2:", "gateway.access:1:"])


def test_check_warns_that_without_an_access_file_everyone_may_write(site):
    done = check(site, "--strict")
    assert (done.returncode, "every client may write" in done.stdout) == (1, True)
    assert check(site, "--strict", "-ro").returncode == 0


def test_explain_gives_the_deciding_lines_the_real_name_the_group_and_the_rights(site):
    words = ["ps3", "--user", "operator", "--host", "console1", "--address", "127.0.0.1"]
    assert explain(site, *words, "--input", "BEAM:permit=1") == [
        r"pvlist gateway.pvlist:6: ps\([0-9]+\) ALIAS PS:\1:current Magnets",
        "real name PS:3:current",
        "group Magnets, level 1",
        "access gateway.access:12: RULE(1,WRITE,TRAPWRITE) "
        '{ UAG(operators) HAG(controlroom) CALC("A=1") }',
        "rights read, write (logged)",
    ]
    *_, unmet, rights = explain(site, *words)
    assert unmet.endswith("its CALC is false, or an input has no value")
    assert rights == "rights read"


@pytest.mark.parametrize(
    ("name", "host", "line"),
    [("test:x", "localhost", 12), ("PS:1", "198.51.100.7", 13), ("ps1", "198.51.100.7", 14)],
)
def test_explain_names_the_line_that_denies(site, name, host, line):
    deciding, rights = explain(site, name, "--user", "u", "--host", host)
    assert deciding.startswith(f"pvlist gateway.pvlist:{line}: ")
    assert rights.startswith("rights none")


def test_the_example_guards_the_gateways_flags_with_any_field_and_no_other_pv(site):
    for name, group in (("a:quitFlag.VAL", "Admin"), ("SR:errorFlag", "DEFAULT")):
        assert f"group {group}, level 1" in explain(site, name)
