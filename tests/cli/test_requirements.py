"""pyproject.toml requires what the code imports, and no more."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from cagw.cli import extras

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SOURCES = set((ROOT / "src/cagw").rglob("*.py"))
LAB = set((ROOT / "src/cagw/lab").rglob("*.py"))
ODD_NAMES = {"google-re2": "re2", "python-iptables": "iptc"}
# Python takes a module that is None here for one that is not installed.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(caproto=None, epicscorelibs=None)
from cagw.cli.cagw import main
main()
"""


def modules_of(requirements):
    modules = set()
    for requirement in requirements:
        name, extra = re.match(r"([\w-]+)(?:\[(\w+)\])?", requirement).groups()
        own = {ODD_NAMES.get(name, name.replace("-", "_"))}
        modules |= modules_of_extra(extra) if name == "cagw" else own
    return modules


def modules_of_extra(extra):
    return modules_of(PROJECT["optional-dependencies"][extra])


def third_party_imports(paths):
    names = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.add(node.module)
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"cagw"}


def without_extras(site, *words):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, *words]
    return subprocess.run(command, env=site.env(), capture_output=True, text=True, check=False)


def test_the_daemons_and_commands_import_exactly_what_is_required():
    required = modules_of(PROJECT["dependencies"])
    assert third_party_imports(SOURCES - LAB) == required | modules_of_extra("firewall")


def test_the_lab_imports_exactly_what_its_extra_adds():
    required = modules_of(PROJECT["dependencies"])
    assert third_party_imports(LAB) - required == modules_of_extra("lab")


@pytest.mark.parametrize("extra", extras.MODULES)
def test_a_command_looks_for_all_that_its_extra_installs(extra):
    assert set(extras.MODULES[extra]) == modules_of_extra(extra)


@pytest.mark.parametrize(("command", "extra"), [("demo", "demo"), ("lab", "lab"), ("bench", "lab")])
def test_without_its_extra_a_command_says_in_one_line_what_to_install(site, command, extra):
    done = without_extras(site, command)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert line.startswith(f"cagw: {command}: this command needs caproto")
    assert line.endswith(f"pip install '.[{extra}]'")


def test_completion_knows_every_command_without_the_extras(site):
    script = without_extras(site, "--completion", "bash").stdout
    assert all(flag in script for flag in ("--stay", "--timeline", "--size"))
