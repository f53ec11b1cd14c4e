"""Where a pair's configuration is by default.

It stands outside `cagw.config`, so that a single gateway can look there without loading pydantic.
"""

from pathlib import Path

DEFAULT_PATH = Path("/etc/cagw/pair.toml")
