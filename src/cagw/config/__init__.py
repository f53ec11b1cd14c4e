"""The one TOML file that configures both hosts of a pair."""

from cagw.config.loading import DEFAULT_PATH, Host, load
from cagw.config.schema import Config

__all__ = ["DEFAULT_PATH", "Config", "Host", "load"]
