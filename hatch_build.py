"""Compiles the gateway's relay, where there is a C compiler. Without one, it runs as Python."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_ROOT = Path(__file__).parent
_CHOICE = runpy.run_path(str(_ROOT / "src/cagw/gateway/relay/compiled.py"))
_BUILT = _CHOICE["built_folder"]()
# Only a Python that fits the suffix imports them, so the wheel still serves every other.
_LIBRARIES = [name + sysconfig.get_config_var("EXT_SUFFIX") for name in _CHOICE["MODULES"]]
_HEADERS = Path(sysconfig.get_paths()["include"])
_COMPILER = os.environ.get("CC", "").split() or ["cc"]
_CFLAGS = ["-O2", "-DNDEBUG", "-fwrapv", *shlex.split(os.environ.get("CFLAGS", "-s"))]
# A compiled module has the C functions of `octets.pxd` in place of those of `octets.py`.
_OCTETS = re.compile(r"^from cagw\.gateway\.relay\.octets import .*$", re.MULTILINE)


def _is_to_be_compiled():
    can = shutil.which(_COMPILER[0]) and (_HEADERS / "Python.h").exists()
    is_built = all((_BUILT / library).exists() for library in _LIBRARIES)
    return can and not (is_built or os.environ.get(_CHOICE["PLAIN"]))


def _compile(root):
    def build(library):
        stem = str(folder / library.partition(".")[0])
        cython = [sys.executable, "-m", "cython", "-3", "-X", "annotation_typing=False"]
        compiler = [*_COMPILER, *_CFLAGS, "-shared", "-fPIC", f"-I{_HEADERS}"]
        for command in ([*cython, f"{stem}.py"], [*compiler, f"{stem}.c", "-o", library]):
            subprocess.run(command, cwd=root, check=True)

    folder = root
    for part in _CHOICE["PACKAGE"].split("."):
        (folder := folder / part).mkdir()
        (folder / "__init__.py").touch()
    for source in _CHOICE["SOURCES"]:
        (folder / source.name).write_text(_OCTETS.sub("", source.read_text()))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(build, _LIBRARIES))
    for stale in set(_BUILT.parent.glob("_built_*")) - {_BUILT}:
        shutil.rmtree(stale)
    _BUILT.mkdir(exist_ok=True)
    for library in _LIBRARIES:
        shutil.move(root / library, _BUILT / library)


class Hook(BuildHookInterface):
    def dependencies(self):
        return ["cython>=3.1"] if _is_to_be_compiled() else []

    def initialize(self, version, build_data):
        if _is_to_be_compiled():
            try:
                with tempfile.TemporaryDirectory() as folder:
                    _compile(Path(folder))
            except subprocess.CalledProcessError as error:
                self.app.display_warning(f"the relay stays plain Python: {error}")
        if not os.environ.get(_CHOICE["PLAIN"]):
            build_data["artifacts"].append(f"/{_BUILT.relative_to(_ROOT)}")
