"""The one TOML file that configures both hosts of a pair."""

from cagw.config.loading import DEFAULT_PATH, Host, as_host, load, read
from cagw.config.schema import HOSTED_TABLES, Config

TABLES = tuple(Config.model_fields)

__all__ = ["DEFAULT_PATH", "HOSTED_TABLES", "TABLES", "Config", "Host", "as_host", "load", "read"]
