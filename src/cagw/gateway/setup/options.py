"""A worker's options, as flags or the configuration file give them."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from cagw.ca.addresses import Address
from cagw.ca.environment import Environment
from cagw.errors import UserError
from cagw.gateway.setup.limits import MEANINGS, Limits

if TYPE_CHECKING:
    from cagw.config import Host
    from cagw.config.schema import Gateway

PATH_OPTIONS = ("home", "pvlist", "access", "command", "report", "log", "putlog")


@dataclass(frozen=True, slots=True)
class Pairing:
    """How searches are shared with a partner."""

    own: Address
    partner: Address
    first: bool = True
    partner_prefix: str | None = None
    balance: str = "alternate"


@dataclass(frozen=True, slots=True)
class Service:
    """The floating addresses, and the link by which each worker knows the other's circuits."""

    own: str
    partner: str
    # By the name of the home node.
    addresses: dict[str, str]
    ioc_addresses: dict[str, str]
    # The own and the partner's address on each path, the preferred first. `PartnerPort` adds the
    # IOCs' network when `rmtd` has learned it.
    paths: list[tuple[str, str]]
    port: int
    link_port: int
    silence: float
    # The longest time from a fault to the partner's takeover.
    takeover_delay: float
    protect: bool
    # In bytes a second.
    journal_budget: float
    key: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class Supervision:
    """How `rmtd` is reached, and what it is told."""

    node: str
    run_dir: Path
    drivers: tuple[str, ...]
    digests: dict[str, str]
    service: Service | None = None
    # The node's "public" and "private" ones.
    addresses: dict[str, str] = field(default_factory=dict)
    # `rmtd` waits so long for a report that one for every other heartbeat is plenty.
    skips_renewals: bool = False


@dataclass(frozen=True, slots=True)
class Options:
    """Named as the flags are. None leaves the choice to the environment, or to a default."""

    sip: str | None = None
    sport: int | None = None
    cip: str | None = None
    cport: int | None = None
    signore: str | None = None
    beacon_addresses: str | None = None
    prefix: str | None = None
    connect_timeout: float | None = None
    inactive_timeout: float | None = None
    dead_timeout: float | None = None
    disconnect_timeout: float | None = None
    reconnect_inhibit: float | None = None
    home: Path | None = None
    pvlist: Path | None = None
    access: Path | None = None
    command: Path | None = None
    report: Path | None = None
    log: Path | None = None
    putlog: Path | None = None
    caputlog: str | None = None
    pcre: bool = False
    hag_by_address: bool = False
    ro: bool = False
    mask: str | None = None
    cache: bool = False
    debug: int = 0
    server: bool = False
    uid: str | None = None
    gid: str | None = None
    partner_ip: str | None = None
    partner_alive_sig: int | None = None
    partner_dead_sig: int | None = None
    config_folder: Path | None = None
    pairing: Pairing | None = None
    supervision: Supervision | None = None
    limits: Limits = field(default_factory=Limits)
    metrics_port: int | None = None
    metrics_address: str | None = None
    # The key in the configuration of each option that came from there.
    keys: dict[str, str] = field(default_factory=dict)

    def source(self, option: str) -> str:
        """What a message should call it."""
        return self.keys.get(option, f"-{option}")

    @property
    def inputs_folder(self) -> Path:
        return self.home or self.config_folder or Path()


def choose_home(given: Path | None, env: Environment, source: str = "-home") -> Path | None:
    home = given or env.folder("GATEWAY_HOME")
    if home and not os.path.isdir(home):  # noqa: PTH112 (Path's raises if it may not look)
        source = source if given else "GATEWAY_HOME"
        raise UserError(f"{source}: {home} is not a folder; check the name and its permissions")
    return home


def from_table(table: "Gateway", folder: Path) -> Options:
    given = table.model_dump(exclude_none=True, exclude={"no_cache", "archive"})
    given["cip"] = given.pop("ioc_addresses")
    keys = {key: f"gateway.{key}" for key in given} | {"cip": "gateway.ioc_addresses"}
    for key, value in given.items():
        if isinstance(value, list):
            given[key] = " ".join(value)
        elif key in PATH_OPTIONS:
            given[key] = folder / value
    limits = Limits(**{key: given.pop(key) for key in MEANINGS if key in given})
    return Options(**given, limits=limits, config_folder=folder, keys=keys)


def _service(host: "Host", port: int) -> Service | None:
    if not host.service_addresses:
        return None
    own, partner, pair = host.own, host.partner, host.config.pair
    delay = (pair.driver_timeout_ms + pair.silence_ms) / 1000
    if arbiter := host.config.arbiter:
        delay += arbiter.ttl + arbiter.timeout_ms / 1000
    if fence := host.config.fence:
        delay += fence.delay + fence.timeout
    return Service(
        own=host.name,
        partner=host.partner_name,
        addresses=host.service_addresses,
        ioc_addresses=host.ioc_service_addresses,
        paths=[(own.private, partner.private), (own.public, partner.public)],
        port=port,
        link_port=pair.heartbeat_port,
        silence=pair.silence_ms / 1000,
        takeover_delay=delay,
        protect=pair.protect_circuits,
        journal_budget=pair.journal_mbit * 1e6 / 8,
        key=host.read_key(),
    )


def from_pair(host: "Host", shared: "Gateway", env: Environment) -> Options:
    config, port = host.config, host.gateway_port(env)
    drivers = (
        *("worker", "rmt-driver", "link"),
        *(["firewall"] if config.driver.firewall != "off" else []),
        *(f"witnesses.{each}" for each in ("clients", "iocs") if getattr(config.witnesses, each)),
        *(["addresses"] if host.service_addresses else []),
        *config.hosted_drivers,
    )
    digests = host.digests("gateway") | {"the gateway's port": str(port)}
    service, addresses = _service(host, port), host.own_addresses
    skips_renewals = config.pair.driver_timeout_ms >= 20 * config.pair.heartbeat_ms
    options = from_table(shared, host.folder)
    return replace(
        options,
        keys=options.keys | {"sip": f"nodes.{host.name}.public"},
        sip=host.own.public,
        sport=port,
        prefix=host.own.prefix or shared.prefix or host.name,
        supervision=Supervision(
            host.name, host.run_dir, drivers, digests, service, addresses, skips_renewals
        ),
        pairing=Pairing(
            own=Address(host.own.public, port),
            partner=Address(host.partner.public, port),
            first=host.first,
            partner_prefix=host.partner.prefix or shared.prefix or host.partner_name,
            balance=config.pair.balance,
        ),
    )
