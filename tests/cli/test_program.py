import re
import subprocess
from importlib.metadata import version

import pytest

COMPLETE = """
eval "$1"
read -ra COMP_WORDS <<< "$2"
COMP_CWORD=$((${#COMP_WORDS[@]} - 1)) COMP_LINE=$2 COMP_POINT=${#2}
$(complete -p "${COMP_WORDS[0]}" | sed 's/.* -F \\([^ ]*\\).*/\\1/')
echo "${COMPREPLY[@]}"
"""
LINES = {
    "cagw": {"cagw ex": "explain", "cagw -pvl": "-pvlist", "cagw init --io": "--iocs"},
    "rmtctl": {"rmtctl doc": "doctor", "rmtctl drain --fo": "--force"},
    "rmtd": {"rmtd --config pa": "pair.toml"},
    "rmt-driver": {"rmt-driver --no": "--node"},
}


@pytest.mark.parametrize("program", LINES)
def test_each_command_has_a_version_examples_and_completion(site, needs, program):
    needs("bash")
    assert site.run(program, "--version", cold=True).stdout == f"{program} {version('cagw')}\n"
    assert f" {program} --" in site.run(program, "--help").stdout.partition("\nexample")[2]
    script = site.run(program, "--completion", "bash").stdout
    (site.folder / "pair.toml").touch()
    for line, word in LINES[program].items():
        bash = ["bash", "-c", COMPLETE, "-", script, line]
        assert subprocess.check_output(bash, cwd=site.folder, text=True).split() == [word]


@pytest.mark.parametrize(("command", "own"), [("check", "--strict"), ("explain", "--user")])
def test_a_commands_help_shows_its_own_flags_before_the_gateways(site, command, own):
    flags = re.findall(r"^  (-\S+)", site.run("cagw", command, "--help").stdout, re.MULTILINE)
    assert flags.index(own) < flags.index("-sip") < 10
