"""Checks for the optional packages that some commands need, and a gateway host does without."""

import importlib.util

from cagw.errors import UserError

# The modules that each extra of pyproject.toml brings.
MODULES = {"demo": ("caproto",), "lab": ("caproto", "epicscorelibs")}


def require_extra(command: str, extra: str) -> None:
    if missing := [name for name in MODULES[extra] if importlib.util.find_spec(name) is None]:
        raise UserError(
            f"{command}: this command needs {' and '.join(missing)}; "
            f"in the folder of cagw's source, run: pip install '.[{extra}]'"
        )
