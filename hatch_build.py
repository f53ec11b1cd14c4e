"""Compiles the gateway's hot module, where there is a C compiler. Without it, it runs as Python."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_ROOT = Path(__file__).parent
_CHOICE = runpy.run_path(str(_ROOT / "src/cagw/gateway/upstream/compiled.py"))
_NAME = _CHOICE["compiled_name"]()
# Only a Python that fits the suffix imports it, so the wheel still serves every other.
_LIBRARY = _CHOICE["SOURCES"][0].with_name(_NAME + sysconfig.get_config_var("EXT_SUFFIX"))
_HEADERS = Path(sysconfig.get_paths()["include"])
_COMPILER = os.environ.get("CC", "").split() or ["cc"]


def _is_to_be_compiled():
    can = shutil.which(_COMPILER[0]) and (_HEADERS / "Python.h").exists()
    return can and not (_LIBRARY.exists() or os.environ.get(_CHOICE["PLAIN"]))


def _compile(folder):
    for source in _CHOICE["SOURCES"]:
        shutil.copy(source, folder / (_NAME + source.suffix))
    cython = [sys.executable, "-m", "cython", "-3", "-X", "annotation_typing=False", f"{_NAME}.py"]
    compiler = [*_COMPILER, "-O2", "-DNDEBUG", "-s", "-shared", "-fPIC", f"-I{_HEADERS}"]
    for command in (cython, [*compiler, f"{_NAME}.c", "-o", "built"]):
        subprocess.run(command, cwd=folder, check=True)
    shutil.move(folder / "built", _LIBRARY)


class Hook(BuildHookInterface):
    def dependencies(self):
        return ["cython>=3.1"] if _is_to_be_compiled() else []

    def initialize(self, version, build_data):
        if _is_to_be_compiled():
            try:
                with tempfile.TemporaryDirectory() as folder:
                    _compile(Path(folder))
            except subprocess.CalledProcessError as error:
                self.app.display_warning(f"the hot module stays plain Python: {error}")
        if not os.environ.get(_CHOICE["PLAIN"]):
            build_data["artifacts"].append(f"/{_LIBRARY.relative_to(_ROOT)}")
