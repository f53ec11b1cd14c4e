"""What a worker runs with: its options, over the EPICS environment and the classic defaults."""

import signal
import socket
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path

from cagw.ca import wire
from cagw.ca.addresses import Address, parse_address
from cagw.ca.environment import BEACON_PERIOD, REPEATER_PORT, SERVER_PORT, Environment
from cagw.errors import UserError
from cagw.gateway.setup.limits import Limits
from cagw.gateway.setup.options import Options, Pairing, Supervision
from cagw.system.host_names import is_numeric

DEFAULT_MAX_ARRAY_BYTES = 128 * 2**20
# Room for the metadata of the largest DBR type, which EPICS_CA_MAX_ARRAY_BYTES need not cover.
_METADATA_BYTES = 512
_LOG_SERVER_PORT = 7011
# The range of libca's longest wait between searches.
_SEARCH_PERIODS = (60.0, 0.032 * 2**17)
# The variable for which each option stands.
_LISTS = {
    "sip": "EPICS_CAS_INTF_ADDR_LIST",
    "signore": "EPICS_CAS_IGNORE_ADDR_LIST",
    "cip": "EPICS_CA_ADDR_LIST",
    "beacon_addresses": "EPICS_CAS_BEACON_ADDR_LIST",
}


@dataclass(frozen=True, slots=True)
class Timeouts:
    connect_timeout: float = 1.0
    inactive_timeout: float = 7200.0
    dead_timeout: float = 120.0
    disconnect_timeout: float = 7200.0
    reconnect_inhibit: float = 300.0


@dataclass(frozen=True, slots=True)
class PolicyFile:
    path: Path
    # A file with a default name counts only if it is there.
    required: bool


@dataclass(frozen=True, slots=True)
class PolicySettings:
    pvlist: PolicyFile
    access: PolicyFile
    pcre: bool
    hag_by_address: bool
    read_only: bool


@dataclass(frozen=True, slots=True)
class Files:
    command: Path
    report: Path
    log: Path | None
    putlog: Path | None
    # Where gateway.killer and gateway.restart go.
    scripts: Path


@dataclass(frozen=True, slots=True)
class Settings:
    listen: tuple[Address, ...]
    # The port of those that were given without one.
    port: int
    # Where searches are heard, if not at the port of each of those.
    udp_port: int | None
    # Why it may not take another TCP port when its own is in use. Empty if it may.
    port_is_required: str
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
    mask: int | None
    cache: bool
    log_server: Address | None
    metrics: Address | None
    timeouts: Timeouts
    limits: Limits
    policy: PolicySettings
    files: Files
    pairing: Pairing | None
    supervision: Supervision | None
    # What each of -partner_alive_sig and -partner_dead_sig says of the partner.
    partner_signals: dict[int, bool]
    # For messages: the flag, key or variable from which an option's value came.
    sources: dict[str, str]
    warnings: tuple[str, ...]


def settle(options: Options, env: Environment) -> Settings:
    sources = {each.name: options.source(each.name) for each in fields(Options)}
    sources |= {key: name for key, name in _LISTS.items() if getattr(options, key) is None}

    def addresses(key: str, port: int) -> tuple[Address, ...]:
        if (given := getattr(options, key)) is None:
            return env.addresses(_LISTS[key], port)
        return env.address_list(sources[key], given, port)

    def beacon_period(name: str) -> float:
        return env.period(name, BEACON_PERIOD, least=0.02, zero_is_bad=True)

    ioc_port = port_of_iocs(options.cport, env)
    port = options.sport or (env.server_port() if env.is_set("EPICS_CAS_SERVER_PORT") else ioc_port)
    sources["sport"] = _source_of_port(options, env)
    listen = addresses("sip", port)
    # An IOC would serve every network instead, which a gateway must never do by mistake.
    written = env.text(_LISTS["sip"]) if options.sip is None else options.sip
    if written.strip() and not listen:
        raise UserError(
            f"{sources['sip']}: {written!r} holds no address or host name; "
            "write it as 192.0.2.1 or gw1, with spaces between several"
        )
    listen = listen or (Address("0.0.0.0", port),)
    beacon_port = env.port(
        env.first_set("EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT"), REPEATER_PORT
    )
    beacon_list = "beacon_addresses"
    # As in the C++ gateway. A pair's clients are on its public network, so it has no need to.
    if not (
        options.beacon_addresses is not None
        or env.is_set(_LISTS[beacon_list])
        or options.supervision
    ):
        beacon_list, sources[beacon_list] = "cip", sources["cip"]
    auto_beacons = env.first_set("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST")
    max_array_bytes = min(env.integer("EPICS_CA_MAX_ARRAY_BYTES", 16384, 2**63 - 1), 2**32 - 1)
    if env.switch("EPICS_CA_AUTO_ARRAY_BYTES", True):
        max_array_bytes = max(max_array_bytes, DEFAULT_MAX_ARRAY_BYTES)
    timeouts = {key.name: getattr(options, key.name) for key in fields(Timeouts)}
    own_addresses = options.supervision.addresses if options.supervision else {}
    pairing = options.pairing
    if options.partner_ip:
        pairing = Pairing(listen[0], parse_address(options.partner_ip, port))
    return Settings(
        listen=listen,
        port=port,
        udp_port=port if options.sip is None else None,
        port_is_required="its partner sends clients to that port" if pairing else "",
        ignore=addresses("signore", port),
        search=addresses("cip", ioc_port),
        auto_search=options.cip is None and env.is_automatic("EPICS_CA_AUTO_ADDR_LIST"),
        name_servers=env.addresses("EPICS_CA_NAME_SERVERS", ioc_port),
        ioc_port=ioc_port,
        max_search_period=env.period("EPICS_CA_MAX_SEARCH_PERIOD", 300.0, *_SEARCH_PERIODS),
        echo_period=env.period("EPICS_CA_CONN_TMO", 30.0),
        beacons=addresses(beacon_list, beacon_port),
        # An IOC takes "No" for NO in its own variable, though libca does not in the other.
        auto_beacons=options.beacon_addresses is None
        and env.is_automatic(auto_beacons, in_any_case=auto_beacons.startswith("EPICS_CAS_")),
        beacon_port=beacon_port,
        beacon_period=beacon_period(
            env.first_set("EPICS_CAS_BEACON_PERIOD", "EPICS_CA_BEACON_PERIOD")
        ),
        ioc_beacon_period=beacon_period("EPICS_CA_BEACON_PERIOD"),
        repeater_port=env.port("EPICS_CA_REPEATER_PORT", REPEATER_PORT),
        multicast_ttl=env.integer("EPICS_CA_MCAST_TTL", 1, 255),
        max_array_bytes=wire.aligned(max(max_array_bytes, wire.SMALL_PAYLOAD) + _METADATA_BYTES),
        prefix=options.prefix or socket.gethostname(),
        mask=wire.parse_mask_letters(options.mask) if options.mask else None,
        cache=options.cache,
        log_server=parse_address(options.caputlog, _LOG_SERVER_PORT) if options.caputlog else None,
        metrics=metrics_address(options, own_addresses),
        timeouts=Timeouts(**{key: value for key, value in timeouts.items() if value is not None}),
        limits=options.limits,
        policy=policy_settings(options),
        files=_files(options),
        pairing=pairing,
        supervision=options.supervision,
        partner_signals=_partner_signals(options),
        sources=sources,
        warnings=tuple(env.warnings),
    )


def _source_of_port(options: Options, env: Environment) -> str:
    """In a pair `sport` is always filled in, and `cport` has no bearing on it."""
    is_given = "sport" in options.keys if options.supervision else options.sport
    candidates = (
        (is_given, options.source("sport")),
        (env.is_set("EPICS_CAS_SERVER_PORT"), "EPICS_CAS_SERVER_PORT"),
        (options.cport and not options.supervision, options.source("cport")),
        (env.is_set("EPICS_CA_SERVER_PORT"), "EPICS_CA_SERVER_PORT"),
    )
    default = "gateway.sport" if options.config_folder else "-sport"
    return next((source for applies, source in candidates if applies), default)


def port_of_iocs(given: int | None, env: Environment) -> int:
    return given or env.port("EPICS_CA_SERVER_PORT", SERVER_PORT)


def policy_settings(options: Options) -> PolicySettings:
    def file(given: Path | None, default: str) -> PolicyFile:
        return PolicyFile(given or options.inputs_folder / default, required=given is not None)

    return PolicySettings(
        pvlist=file(options.pvlist, "gateway.pvlist"),
        access=file(options.access, "gateway.access"),
        pcre=options.pcre,
        hag_by_address=options.hag_by_address,
        read_only=options.ro,
    )


def metrics_address(options: Options, own: Mapping[str, str]) -> Address | None:
    """`own` has a node's "public" and "private" addresses."""
    host, port = options.metrics_address, options.metrics_port
    source = options.source("metrics_address")
    if host and not port:
        raise UserError(f"{source}: it needs {source.replace('address', 'port')}; give that too")
    if host and host not in own and not is_numeric(host):
        raise UserError(
            f"{source}: only a node of a pair has a {host} address; give an IPv4 address"
        )
    return Address(own.get(host or "", host or "127.0.0.1"), port) if port else None


def _partner_signals(options: Options) -> dict[int, bool]:
    alive, dead = options.partner_alive_sig, options.partner_dead_sig
    if not (options.partner_ip or alive or dead):
        return {}
    ip, *signals = map(options.source, ("partner_ip", "partner_alive_sig", "partner_dead_sig"))
    if not (options.partner_ip and alive and dead) or alive == dead:
        raise UserError(
            f"{ip}, {' and '.join(signals)} go together; give all three, with two different signals"
        )
    if {alive, dead} & {signal.SIGTERM, signal.SIGINT, signal.SIGCHLD}:
        raise UserError(f"{', '.join(signals)}: that signal is in use; choose another")
    return {alive: True, dead: False}


def _files(options: Options) -> Files:
    outputs = options.home or (options.supervision.run_dir if options.supervision else Path())
    return Files(
        command=options.command or options.inputs_folder / "gateway.command",
        report=options.report or outputs / "gateway.report",
        log=options.log or (outputs / "gateway.log" if options.server else None),
        putlog=options.putlog,
        scripts=outputs,
    )
