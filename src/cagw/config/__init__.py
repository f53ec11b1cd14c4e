"""The one TOML file that configures both hosts of a pair."""

from cagw.config.loading import DEFAULT_PATH, Host, as_host, load, read
from cagw.config.schema import Config

__all__ = ["DEFAULT_PATH", "Config", "Host", "as_host", "load", "read"]
