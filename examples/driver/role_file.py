"""A driver that keeps a file in existence while its node is master.

[drivers.flag]
use = "role-file"
options = { path = "master.flag" }
"""

import os

from cagw.driver import Context, Driver, Fault


class RoleFile(Driver):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if "path" not in context.options:
            raise ValueError("give the option path")
        self._path = context.folder / context.options["path"]

    def start(self) -> None:
        self._path.write_text(self.context.node)

    def stop(self) -> None:
        self._path.unlink(missing_ok=True)

    def status(self) -> None:
        if not os.access(self._path.parent, os.W_OK):
            raise Fault(f"cannot write in {self._path.parent}")
