"""A first configuration, with comments, and its key."""

import contextlib
import grp
import json
import os
import re
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cagw.config.loading import MIN_KEY_BYTES, parse
from cagw.errors import UserError
from cagw.system.config_path import DEFAULT_PATH

# The user and the group of the systemd units.
ACCOUNT = "cagw"


class NodeAddresses(NamedTuple):
    name: str
    public: str
    private: str
    service: str | None = None


EXAMPLE_NODES = (
    NodeAddresses("a", "192.0.2.11", "203.0.113.1"),
    NodeAddresses("b", "192.0.2.12", "203.0.113.2"),
)
EXAMPLE_IOCS = ("198.51.100.255",)

_FILE = """\
# One file serves both hosts. Relative paths start at its folder.
# Keys that are commented out show their defaults, or an example. docs/configuration.md has all.

[gateway]
# Where to search for IOCs: addresses, broadcast addresses or host names, with optional ports.
ioc_addresses = {iocs}
# sport = 5064
# These two are used if they exist. Without an access file every client may write.
# pvlist = "gateway.pvlist"
# access = "gateway.access"
# putlog = {putlog}
# metrics_port = 9164          # for Prometheus, on loopback unless there is a metrics_address

[pair]
# Signs everything between the nodes. Both hosts need the same one.
key_file = {key}
# balance = "alternate"        # or "client", "pv", "off"
# heartbeat_port = 5164        # UDP and TCP, on both paths
# heartbeat_ms = 50
# silence_ms = 300

# Name each node after its host, so that the daemons know which node they are. When you start cagw
# by hand, give it --node or --config, or it ignores this file. The first node wins a tie.
#   public   its address on the clients' network
#   private  its address on a second path: a direct cable, or the IOC network
#   service  a free address beside public, which lets circuits outlive the node; for both or neither
#   ioc_service  a free address on the IOCs' subnet, which lets writes outlive the node too
#   run_dir  for its sockets; each gateway on a host needs its own
{nodes}
# [driver]
# firewall = "auto"            # or "iptables", "nft", "iptables-command", "off"

# Hosts that stay up on each network, by which a node finds that it is cut off.
# [witnesses]
# clients = ["192.0.2.1"]
# iocs = ["198.51.100.1"]

# The site's own commands, run without a shell when this node gains or loses the role.
# [commands.notify]
# start = ["logger", "this gateway is now master"]
# stop = ["logger", "this gateway is no longer master"]
"""


def key_path(path: Path) -> Path:
    return path.with_suffix(".key")


def starter_text(path: Path, nodes: Sequence[NodeAddresses], iocs: Sequence[str]) -> str:
    tables = [_node_table(node, number, path.stem) for number, node in enumerate(nodes, 1)]
    return _FILE.format(
        iocs=_toml(list(iocs)),
        putlog=_toml(f"/var/log/cagw/{path.stem}.putlog"),
        key=_toml(key_path(path).name),
        nodes="\n".join(tables),
    )


def write_starter(path: Path, nodes: Sequence[NodeAddresses], iocs: Sequence[str]) -> bool:
    """It overwrites nothing. True if it made a key, and False if there was one."""
    if path.suffix != ".toml" or path.is_dir():
        raise UserError(
            f"--config: {path} is not the name of a .toml file; give one like pair.toml"
        )
    text, key = starter_text(path, nodes, iocs).encode(errors="surrogateescape"), key_path(path)
    parse(text, path)
    if os.path.lexists(path):
        raise UserError(f"{path}: it exists already; edit it, or name another with --config")
    try:
        if key.exists() and key.stat().st_size < MIN_KEY_BYTES:
            raise UserError(
                f"{key}: it is too short for a key; remove it, and init makes a new one"
            )
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
            path.parent.chmod(0o755)
        if needs_key := not os.path.lexists(key):
            _create(key, secrets.token_bytes(MIN_KEY_BYTES), 0o640)
            with contextlib.suppress(KeyError, PermissionError):
                os.chown(key, -1, grp.getgrnam(ACCOUNT).gr_gid)
        _create(path, text, 0o644)
    except OSError as error:
        raise UserError(
            f"{error.filename or path}: cannot write it: {error.strerror}; "
            "use sudo, or name another place with --config"
        ) from None
    return needs_key


def is_shared_with_units(key: Path) -> bool:
    with contextlib.suppress(KeyError, OSError):
        return key.group() == ACCOUNT
    return False


def _create(path: Path, content: bytes, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        try:
            os.fchmod(file.fileno(), mode)
            file.write(content)
            file.flush()
        except OSError:  # half a key must not be taken for a whole one
            path.unlink()
            raise


def _node_table(node: NodeAddresses, number: int, gateway: str) -> str:
    name = node.name if re.fullmatch(r"[\w-]+", node.name, re.ASCII) else _toml(node.name)
    is_only = gateway == DEFAULT_PATH.stem
    lines = [
        f"[nodes.{name}]",
        f"public = {_toml(node.public)}",
        f"private = {_toml(node.private)}",
        f"service = {_toml(node.service)}" if node.service else f'# service = "192.0.2.2{number}"',
        '# run_dir = "/run/cagw"' if is_only else f"run_dir = {_toml(f'/run/cagw/{gateway}')}",
    ]
    return "\n".join(lines) + "\n"


def _toml(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)
