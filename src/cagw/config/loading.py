"""Reads the configuration file, as one of its two nodes sees it."""

import codecs
import json
import logging
import os
import re
import socket
import stat
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from cagw.ca.environment import Environment
from cagw.config.mistakes import describe
from cagw.config.schema import HOSTED_TABLES, Config, Node, Single
from cagw.errors import NotANodeError, UserError
from cagw.policy.source import refuse_lookalikes
from cagw.system.digests import digest

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**20
MIN_KEY_BYTES = 32
# A reload applies these.
LIVE_TABLES = ("witnesses", *HOSTED_TABLES)


@dataclass(frozen=True, slots=True)
class Host:
    """The configuration, and which node this is."""

    path: Path
    config: Config
    name: str

    @property
    def partner_name(self) -> str:
        return next(name for name in self.config.nodes if name != self.name)

    @property
    def own(self) -> Node:
        return self.config.nodes[self.name]

    @property
    def partner(self) -> Node:
        return self.config.nodes[self.partner_name]

    @property
    def own_addresses(self) -> dict[str, str]:
        return {"public": self.own.public, "private": self.own.private}

    @property
    def first(self) -> bool:
        return self.name == next(iter(self.config.nodes))

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent

    @property
    def run_dir(self) -> Path:
        return self.folder / self.own.run_dir

    @property
    def stop_seconds(self) -> float:
        """The longest that the drivers can take to finish a start and then stop."""
        timeouts = [each.timeout for each in self.config.commands.values()]
        return 2 * sum(timeouts + [each.timeout or 5 for each in self.config.drivers.values()])

    @property
    def service_addresses(self) -> dict[str, str]:
        return {name: node.service for name, node in self.config.nodes.items() if node.service}

    @property
    def ioc_service_addresses(self) -> dict[str, str]:
        return {name: it.ioc_service for name, it in self.config.nodes.items() if it.ioc_service}

    @property
    def arbiter_key(self) -> str:
        """By default it is one that no other pair can have."""
        publics = "+".join(sorted(node.public for node in self.config.nodes.values()))
        given = self.config.arbiter and self.config.arbiter.key
        return given or f"/cagw/{publics}:{self.config.pair.heartbeat_port}"

    @property
    def needs_driver(self) -> bool:
        """Whether the node is unable to serve without `rmt-driver`."""
        commands = self.config.commands.values()
        return bool(self.service_addresses) or any(it.essential and it.start for it in commands)

    def reloaded_from(self, new: "Host") -> "Host":
        """The other tables stay as they are until a restart."""
        tables = {name: getattr(new.config, name) for name in LIVE_TABLES}
        return replace(self, config=self.config.model_copy(update=tables))

    def gateway_port(self, env: Environment) -> int:
        gateway = self.config.gateway
        return (gateway and gateway.sport) or env.server_port()

    def digests(self, *tables: str) -> dict[str, str]:
        """Keys at their defaults are left out, so that a release which adds one still agrees."""
        content = self.config.model_dump(mode="json", exclude_defaults=True)
        # The first node wins a tie, and commands run in order.
        for table in ("nodes", "commands"):
            content[table] = list(content.get(table, {}).items())
        return {
            f"[{table}]": digest(json.dumps(content.get(table), sort_keys=True)) for table in tables
        }

    def read_key(self) -> bytes:
        path = self.folder / self.config.pair.key_file
        recipe = f"(umask 027; head -c 32 /dev/urandom > {path})"
        remedy = f"make it with `{recipe}` and copy it to the other host, with the daemons' group"
        try:
            key = _read(path)
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                remedy = "give a file that this user can read"
            raise UserError(
                f"{self.path}: pair.key_file: cannot read {path}: {error.strerror}; {remedy}"
            ) from None
        if len(key) < MIN_KEY_BYTES:
            raise UserError(
                f"{self.path}: pair.key_file: {path} has {len(key)} bytes and needs "
                f"{MIN_KEY_BYTES}; {remedy}"
            )
        if path.stat().st_mode & stat.S_IROTH:
            log.warning("pair.key_file: every user can read %s; chmod o-r it", path)
        return key


def load(path: Path, node: str | None) -> Host:
    config = read(path)
    assert isinstance(config, Config)
    return as_host(path, config, node)


def as_host(path: Path, config: Config, node: str | None) -> Host:
    return Host(path, config, _choose_node(path, config, node))


def read(path: Path, may_be_single: bool = False) -> Single | Config:
    try:
        return parse(_read(path), path, may_be_single)
    except OSError as error:
        raise UserError(
            f"{path}: cannot read it: {error.strerror}; name the file with --config"
        ) from None


def parse(data: bytes, path: Path, may_be_single: bool = False) -> Single | Config:
    try:
        tables = tomllib.loads(_decode(data))
        model: type[Single | Config] = (
            Single if may_be_single and tables.keys() == {"gateway"} else Config
        )
        return model.model_validate(tables)
    except UnicodeError:
        raise UserError(f"{path}: it is not text; save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path}: {error}; {_syntax_remedy(data, error)}") from None
    except ValidationError as error:
        raise UserError("\n".join(f"{path}: {describe(each)}" for each in error.errors())) from None


def _syntax_remedy(data: bytes, error: Exception) -> str:
    """tomllib names only the place, where a pasted line often looks right."""
    place = re.search(r"at line (\d+)", str(error))
    line = _decode(data).split("\n")[int(place[1]) - 1] if place else ""
    if line.lstrip().startswith("```"):
        return "that is a Markdown fence; remove it"
    try:
        refuse_lookalikes(line.partition("#")[0].encode().decode("latin-1"))
    except ValueError as cause:
        return str(cause)
    return "correct the TOML syntax there"


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise UserError(f"{path}: it is over {MAX_FILE_BYTES} bytes; is it the right file?")
    return data


def _decode(data: bytes) -> str:
    """Editors add byte-order marks, and comments come in any code page."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    lines = []
    for line in data.removeprefix(codecs.BOM_UTF8).splitlines():
        setting, mark, comment = line.partition(b"#")
        lines.append((setting + mark).decode() + comment.decode(errors="replace"))
    return "\n".join(lines)


def _choose_node(path: Path, config: Config, node: str | None) -> str:
    host = socket.gethostname()
    node = (os.environ.get("CAGW_NODE") or None) if node is None else node
    for name in [node] if node is not None else [host, host.partition(".")[0]]:
        if name in config.nodes:
            return name
    asked = (
        f"no node is named {node!r}"
        if node is not None
        else f"no node is named after this host, {host}"
    )
    choices = " or ".join(f"--node {name}" for name in config.nodes)
    raise (NotANodeError if node is None else UserError)(f"{path}: nodes: {asked}; give {choices}")
