"""Reads NAME.env, from which the units set the daemons' environment."""

import re
import shlex
from contextlib import suppress
from pathlib import Path

from cagw.config.loading import MAX_FILE_BYTES

_SETTING = re.compile(r"\s*(CAGW_NODE|GATEWAY_HOME|EPICS_\w+)\s*=(.*)", re.ASCII)


def beside(config_path: Path) -> dict[str, str]:
    """The variables that concern the pair. Like systemd, this skips what it cannot read."""
    found = {}
    with suppress(OSError, ValueError), config_path.with_suffix(".env").open("rb") as file:
        for line in file.read(MAX_FILE_BYTES).decode(errors="replace").splitlines():
            if (setting := _SETTING.fullmatch(line)) and "\0" not in line:
                with suppress(ValueError):
                    found[setting[1]] = " ".join(shlex.split(setting[2]))
    return found
