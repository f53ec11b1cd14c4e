"""What a worker runs with: the options that it was given, over the EPICS environment."""

import socket
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING

from cagw.ca import wire
from cagw.ca.addresses import Address, parse_address_list
from cagw.ca.environment import REPEATER_PORT, SERVER_PORT, Environment

if TYPE_CHECKING:
    from cagw.config import Host

DEFAULT_MAX_ARRAY_BYTES = 128 * 2**20
# Room for the metadata of the largest DBR type, which EPICS_CA_MAX_ARRAY_BYTES need not cover.
_METADATA_BYTES = 512


@dataclass(frozen=True, slots=True)
class Timeouts:
    connect_timeout: float = 1.0
    inactive_timeout: float = 7200.0
    dead_timeout: float = 120.0
    disconnect_timeout: float = 7200.0
    reconnect_inhibit: float = 300.0


@dataclass(frozen=True, slots=True)
class Pairing:
    node: str
    first: bool
    run_dir: Path
    own: Address
    partner: Address
    partner_prefix: str
    balance: str


@dataclass(frozen=True, slots=True)
class Options:
    """Flags or configuration keys. None leaves the choice to the environment."""

    sip: str | None = None
    sport: int | None = None
    cip: str | None = None
    cport: int | None = None
    signore: str | None = None
    beacon_addresses: str | None = None
    prefix: str | None = None
    timeouts: Timeouts = field(default_factory=Timeouts)
    pairing: Pairing | None = None


@dataclass(frozen=True, slots=True)
class Settings:
    listen: tuple[Address, ...]
    port_is_required: bool
    ignore: tuple[Address, ...]
    search: tuple[Address, ...]
    auto_search: bool
    name_servers: tuple[Address, ...]
    ioc_port: int
    max_search_period: float
    echo_period: float
    beacons: tuple[Address, ...]
    auto_beacons: bool
    beacon_port: int
    beacon_period: float
    ioc_beacon_period: float
    repeater_port: int
    multicast_ttl: int
    max_array_bytes: int
    prefix: str
    timeouts: Timeouts
    pairing: Pairing | None


def pair_options(host: "Host", env: Environment) -> Options:
    def listed(entries: list[str] | None) -> str | None:
        return None if entries is None else " ".join(entries)

    gateway, port = host.config.gateway, host.gateway_port(env)
    timeouts = gateway.model_dump(include={key.name for key in fields(Timeouts)}, exclude_none=True)
    return Options(
        sip=host.own.public,
        sport=port,
        cip=listed(gateway.ioc_addresses),
        cport=gateway.ioc_port,
        signore=listed(gateway.ignore),
        beacon_addresses=listed(gateway.beacon_addresses),
        prefix=host.own.prefix or host.name,
        timeouts=Timeouts(**timeouts),
        pairing=Pairing(
            node=host.name,
            first=host.first,
            run_dir=host.run_dir,
            own=Address(host.own.public, port),
            partner=Address(host.partner.public, port),
            partner_prefix=host.partner.prefix or host.partner_name,
            balance=host.config.pair.balance,
        ),
    )


def settle(options: Options, env: Environment) -> Settings:
    def addresses(given: str | None, variable: str, port: int) -> tuple[Address, ...]:
        return env.addresses(variable, port) if given is None else parse_address_list(given, port)

    ioc_port = options.cport or env.port("EPICS_CA_SERVER_PORT", SERVER_PORT)
    port = options.sport or env.port("EPICS_CAS_SERVER_PORT", ioc_port)
    repeater_port = env.port("EPICS_CA_REPEATER_PORT", REPEATER_PORT)
    beacon_port = env.port("EPICS_CAS_BEACON_PORT", repeater_port)
    ioc_beacon_period = env.period("EPICS_CA_BEACON_PERIOD", 15.0)
    automatic = env.switch("EPICS_CA_AUTO_ADDR_LIST", True)
    max_array_bytes = env.integer("EPICS_CA_MAX_ARRAY_BYTES", 0, 2**32 - 1)
    if env.switch("EPICS_CA_AUTO_ARRAY_BYTES", True):
        max_array_bytes = max(max_array_bytes, DEFAULT_MAX_ARRAY_BYTES)
    return Settings(
        listen=addresses(options.sip, "EPICS_CAS_INTF_ADDR_LIST", port)
        or (Address("0.0.0.0", port),),
        port_is_required=options.sport is not None or env.is_set("EPICS_CAS_SERVER_PORT"),
        ignore=addresses(options.signore, "EPICS_CAS_IGNORE_ADDR_LIST", port),
        search=addresses(options.cip, "EPICS_CA_ADDR_LIST", ioc_port),
        auto_search=automatic and options.cip is None,
        name_servers=env.addresses("EPICS_CA_NAME_SERVERS", ioc_port),
        ioc_port=ioc_port,
        max_search_period=env.period("EPICS_CA_MAX_SEARCH_PERIOD", 300.0),
        echo_period=env.period("EPICS_CA_CONN_TMO", 30.0),
        beacons=addresses(options.beacon_addresses, "EPICS_CAS_BEACON_ADDR_LIST", beacon_port),
        auto_beacons=options.beacon_addresses is None
        and env.switch("EPICS_CAS_AUTO_BEACON_ADDR_LIST", automatic),
        beacon_port=beacon_port,
        beacon_period=env.period("EPICS_CAS_BEACON_PERIOD", ioc_beacon_period),
        ioc_beacon_period=ioc_beacon_period,
        repeater_port=repeater_port,
        multicast_ttl=env.integer("EPICS_CA_MCAST_TTL", 1, 255),
        max_array_bytes=wire.aligned(max(max_array_bytes, wire.SMALL_PAYLOAD) + _METADATA_BYTES),
        prefix=options.prefix or socket.gethostname(),
        timeouts=options.timeouts,
        pairing=options.pairing,
    )
