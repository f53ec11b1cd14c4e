"""The one TOML file that configures both hosts of a pair.

The two nodes must agree on each other's addresses, ports and timing, so both read the same file. A
process learns which node it is from `--node`, `CAGW_NODE` or the host name. The nodes also exchange
a digest of each table, and raise an alarm if they differ.

`loading.py` reads the file in three steps. It parses the TOML, validates it against the tables of
`schema.py`, and wraps the result in a `Host`, which is the file as one node sees it. Validation is
strict: an unknown key is an error, because a misspelt key would otherwise do nothing in silence.
`mistakes.py` words those errors. A loaded configuration never changes. A reload makes a new `Host`,
which takes only the tables that can change while the daemons run.

Read `schema.py` first, which is also where to add a key. `starter.py` writes the file for `cagw
init`, and `variables.py` reads the environment file beside it.
"""

from cagw.config.loading import Host, as_host, load, read
from cagw.config.schema import HOSTED_TABLES, Config
from cagw.system.config_path import DEFAULT_PATH

TABLES = tuple(Config.model_fields)

__all__ = ["DEFAULT_PATH", "HOSTED_TABLES", "TABLES", "Config", "Host", "as_host", "load", "read"]
