"""The keys of the configuration file, their limits and their defaults."""

import re
from contextlib import suppress
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from cagw.ca.addresses import parse_address
from cagw.ca.environment import SERVER_PORT
from cagw.ca.wire import parse_mask_letters, parse_prefix
from cagw.system.host_names import is_numeric, parse_own_address
from cagw.system.resources import LARGEST
from cagw.system.signal_names import parse_signal

HOSTED_TABLES = ("commands", "signals", "hardware", "drivers")


def _check_listed(text: str) -> str:
    parse_address(text, 1)
    return text


def _check_own_address(text: str) -> str:
    if not is_numeric(text) or IPv4Address(text).is_unspecified or IPv4Address(text).is_multicast:
        raise ValueError(f'{text!r} is not a host\'s IPv4 address; write it as "192.0.2.11"')
    return text


def _check_witness(text: str) -> str:
    if not is_numeric(parse_address(text, 1).host):
        raise ValueError(f"{text!r} is a name, and this must work without DNS; give its address")
    return text


def _check_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][\w.:-]{0,63}", text, re.ASCII):
        raise ValueError(f"{text!r} is not a name; use up to 64 letters, digits and _ . : -")
    return text


def _check_mask(text: str) -> str:
    parse_mask_letters(text)
    return text


def _check_text(text: str) -> str:
    if "\0" in text:
        raise ValueError("it holds a NUL character; remove it")
    return text


def _check_endpoint(text: str) -> str:
    with suppress(ValueError):
        url = urlsplit(text)
        is_plain = re.fullmatch(r"https?://[\w.:\[\]-]+/?", text, re.ASCII)
        if is_plain and url.port and url.hostname and url.hostname.encode("idna"):
            return text
    raise ValueError(f'{text!r} is not a member of etcd; write it as "https://192.0.2.5:2379"')


Listed = Annotated[str, AfterValidator(_check_listed)]
OwnAddress = Annotated[str, AfterValidator(_check_own_address)]
Name = Annotated[str, AfterValidator(_check_name)]
Text = Annotated[str, AfterValidator(_check_text)]
PathText = Annotated[Text, Field(min_length=1)]
Prefix = Annotated[str, AfterValidator(parse_prefix)]
Account = Annotated[
    Name, BeforeValidator(lambda given: str(given) if type(given) is int else given)
]
Witness = Annotated[str, AfterValidator(_check_witness)]
Signal = Annotated[int, BeforeValidator(parse_signal)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Port = Annotated[int, Field(ge=1, le=65535)]
Limit = Annotated[int, Field(ge=1, le=LARGEST)]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Arguments = Annotated[list[Text], Field(min_length=1)]


class Table(BaseModel):
    """One table of the file. It is frozen, converts no type, and refuses a key that it lacks."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class Gateway(Table):
    """Each key is named as its flag is, but for `ioc_addresses`, which is -cip."""

    ioc_addresses: list[Listed] = Field(min_length=1, examples=['["198.51.100.255"]'])
    cport: Port | None = None
    sip: Annotated[list[Listed], Field(min_length=1)] | None = None
    sport: Port | None = None
    signore: list[Listed] | None = None
    beacon_addresses: list[Listed] | None = None
    prefix: Prefix | None = None
    connect_timeout: Seconds | None = None
    inactive_timeout: Seconds | None = None
    dead_timeout: Seconds | None = None
    disconnect_timeout: Seconds | None = None
    reconnect_inhibit: Seconds | None = None
    home: PathText | None = None
    pvlist: PathText | None = None
    access: PathText | None = None
    command: PathText | None = None
    report: PathText | None = None
    log: PathText | None = None
    putlog: PathText | None = None
    caputlog: Listed | None = None
    pcre: bool = False
    hag_by_address: bool = False
    ro: bool = False
    mask: Annotated[str, AfterValidator(_check_mask)] | None = None
    cache: bool = False
    no_cache: bool = False
    archive: bool = True
    debug: int = Field(0, ge=0, le=100)
    server: bool = False
    uid: Account | None = None
    gid: Account | None = None
    partner_ip: Witness | None = None
    partner_alive_sig: Signal | None = None
    partner_dead_sig: Signal | None = None
    metrics_port: Port | None = None
    metrics_address: Annotated[str, AfterValidator(parse_own_address)] | None = None
    max_clients: Limit | None = None
    max_channels: Limit | None = None
    max_subscriptions: Limit | None = None
    max_duplicates: Limit | None = None
    max_moved_channels: Limit | None = None
    max_request_rate: Limit | None = None
    max_open_mb: Limit | None = None
    max_backlog_mb: Limit | None = None
    max_held_mb: Limit | None = None
    max_memory_mb: Limit | None = None
    max_inactive: Limit | None = None
    max_unfound: Limit | None = None
    max_search_rate: Limit | None = None
    max_gather_us: Limit | None = None
    max_log_lines: Limit | None = None
    message_timeout: Limit | None = None
    read_timeout: Limit | None = None
    max_hold_off: Limit | None = None

    @model_validator(mode="after")
    def _check_agreement(self) -> Self:
        if self.cache and self.no_cache:
            raise ValueError("cache and no_cache contradict each other; remove one")
        if self.metrics_address and not self.metrics_port:
            raise ValueError("metrics_address needs metrics_port; add it")
        if not self.archive:
            raise ValueError("archive events are always passed on; remove archive")
        return self


class Pair(Table):
    key_file: PathText = Field(examples=['"pair.key"'])
    balance: Literal["alternate", "client", "pv", "off"] = "alternate"
    protect_circuits: bool = True
    journal_mbit: int = Field(200, ge=0, le=100_000)
    heartbeat_port: Port = 5164
    heartbeat_ms: int = Field(50, ge=5, le=10_000)
    silence_ms: int = Field(300, ge=20, le=60_000)
    quick_takeover: bool = True
    startup_ms: int = Field(2000, ge=0, le=600_000)
    driver_timeout_ms: int = Field(1000, ge=20, le=600_000)

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        for key in ("silence_ms", "driver_timeout_ms"):
            if getattr(self, key) < 4 * self.heartbeat_ms:
                raise ValueError(
                    f"{key} must be at least four times heartbeat_ms; "
                    f"raise it to {4 * self.heartbeat_ms}"
                )
        return self


class Node(Table):
    public: OwnAddress = Field(examples=['"192.0.2.11"'])
    private: OwnAddress = Field(examples=['"203.0.113.1"'])
    service: OwnAddress | None = Field(None, examples=['"192.0.2.21"'])
    ioc_service: OwnAddress | None = Field(None, examples=['"198.51.100.21"'])
    run_dir: PathText = "/run/cagw"
    prefix: Prefix | None = None


class Driver(Table):
    firewall: Literal["auto", "iptables", "nft", "iptables-command", "off"] = "auto"
    port: Port | None = None


class Witnesses(Table):
    clients: list[Witness] = Field([], max_length=8)
    iocs: list[Witness] = Field([], max_length=8)
    silence_ms: int = Field(1000, ge=100, le=60_000)


class Arbiter(Table):
    endpoints: list[Annotated[str, AfterValidator(_check_endpoint)]] = Field(
        min_length=1, max_length=7, examples=['["https://192.0.2.5:2379"]']
    )
    key: PathText | None = None
    timeout_ms: int = Field(500, ge=50, le=60_000)
    ttl: int = Field(10, ge=3, le=3600)
    ca_file: PathText | None = None
    cert_file: PathText | None = None
    key_file: PathText | None = None
    user: PathText | None = None
    password_file: PathText | None = None

    @model_validator(mode="after")
    def _check_agreement(self) -> Self:
        needs = {"user": "password_file", "password_file": "user", "key_file": "cert_file"}
        for key, needed in needs.items():
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key} needs {needed}; add it")
        if (self.ca_file or self.cert_file) and any(it[:5] == "http:" for it in self.endpoints):
            raise ValueError("certificates are for TLS; begin every endpoint with https://")
        if self.ttl * 1000 < 2 * self.timeout_ms:
            raise ValueError("ttl, in seconds, must be at least twice timeout_ms; raise it")
        return self


class Fence(Table):
    command: Arguments = Field(examples=['["/usr/local/bin/power-off", "{partner}"]'])
    timeout: Seconds = Field(20.0, gt=0, le=600)
    delay: Seconds = Field(5.0, le=600)
    required: bool = True


class Signals(Table):
    pid_file: PathText = Field(examples=['"/run/service.pid"'])
    healthy: Signal = Field(examples=['"SIGRTMIN+1"'])
    unhealthy: Signal = Field(examples=['"SIGRTMIN+2"'])


class Hardware(Table):
    sensor: Literal["temperature", "fan", "memory", "disk", "link", "ipmi"] = Field(
        examples=['"temperature"']
    )
    match: PathText = "*"
    above: Number | None = None
    below: Number | None = None
    hysteresis: Annotated[Number, Field(ge=0)] | None = None
    interval: Seconds = Field(1.0, ge=0.05)
    command: Arguments = ["ipmitool"]

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        has_limit = self.above is not None or self.below is not None
        if self.sensor in ("fan", "memory", "disk") and not has_limit:
            raise ValueError(f"a {self.sensor} sensor needs a limit; add above or below")
        if self.sensor == "link" and (has_limit or self.match == "*"):
            raise ValueError(
                'a link is up or down; give no limit, and name it as in match = "eth0"'
            )
        return self


class Plugin(Table):
    use: Name = Field(examples=['"name-of-its-entry-point"'])
    options: dict[str, Any] = {}
    timeout: Annotated[Seconds, Field(gt=0, le=600)] | None = None
    status_interval: Annotated[Seconds, Field(ge=0.05)] | None = None


class Commands(Table):
    start: Arguments | None = Field(None, examples=['["/usr/local/bin/notify", "master"]'])
    stop: Arguments | None = Field(None, examples=['["/usr/local/bin/notify", "slave"]'])
    status: Arguments | None = Field(None, examples=['["/usr/local/bin/check"]'])
    timeout: Seconds = Field(5.0, gt=0, le=600)
    status_interval: Seconds = Field(1.0, ge=0.05)
    essential: bool = False

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not (self.start or self.stop or self.status):
            raise ValueError("it names no command; add start, stop or status")
        return self


def _check_nodes(nodes: dict[str, Node]) -> dict[str, Node]:
    if len(nodes) != 2:
        raise ValueError(f"a pair has two nodes, not {len(nodes)}; write [nodes.a] and [nodes.b]")
    owners: dict[str, str] = {}
    for name, node in nodes.items():
        for key in ("service", "ioc_service"):
            if not getattr(node, key) and any(getattr(each, key) for each in nodes.values()):
                raise ValueError(
                    f"{name} has no {key} address; give one to both nodes or to neither"
                )
        if node.ioc_service and not node.service:
            raise ValueError(f"{name}.ioc_service moves with a service address; add {name}.service")
        for key in filter(vars(node).get, ("public", "private", "service", "ioc_service")):
            address = getattr(node, key)
            if (owner := owners.setdefault(address, f"{name}.{key}")) != f"{name}.{key}":
                raise ValueError(
                    f"{owner} and {name}.{key} are both {address}; give each its own address"
                )
    return nodes


class Single(Table):
    """The file of a gateway on its own."""

    gateway: Gateway


class Config(Table):
    """The file of a pair. Without a gateway, it makes some other program redundant."""

    gateway: Gateway | None = None
    pair: Pair
    nodes: Annotated[dict[Name, Node], AfterValidator(_check_nodes)]
    driver: Driver = Driver()
    commands: dict[Name, Commands] = Field({}, max_length=32)
    signals: dict[Name, Signals] = Field({}, max_length=32)
    hardware: dict[Name, Hardware] = Field({}, max_length=32)
    drivers: dict[Name, Plugin] = Field({}, max_length=32)
    witnesses: Witnesses = Witnesses.model_validate({})
    arbiter: Arbiter | None = None
    fence: Fence | None = None

    @property
    def hosted_drivers(self) -> dict[str, Table]:
        """The drivers that `rmt-driver` runs, besides the firewall."""
        return {
            f"{kind}.{name}": table
            for kind in HOSTED_TABLES
            for name, table in getattr(self, kind).items()
        }

    @model_validator(mode="after")
    def _check_purpose(self) -> Self:
        if self.gateway is None and any(node.service for node in self.nodes.values()):
            raise ValueError(
                "nodes: service addresses are for a gateway; add [gateway] or remove them"
            )
        if self.gateway is None and self.driver.port is None:
            if not self.hosted_drivers:
                raise ValueError("gateway: it is missing; add the table [gateway]")
            if self.driver.firewall != "off":
                raise ValueError(
                    "driver.port: without [gateway], give the UDP port whose replies a slave "
                    'must drop, or set firewall = "off"'
                )
        return self

    @field_validator("gateway")
    @classmethod
    def _check_no_sip(cls, gateway: Gateway) -> Gateway:
        if gateway.sip:
            raise ValueError("in a pair each node serves on its public address; remove sip")
        if gateway.partner_ip:
            raise ValueError("in a pair rmtd tells the worker of its partner; remove partner_ip")
        return gateway

    @field_validator("pair")
    @classmethod
    def _check_ports(cls, pair: Pair, info: ValidationInfo) -> Pair:
        gateway = info.data.get("gateway")
        if gateway and pair.heartbeat_port == (gateway.sport or SERVER_PORT):
            raise ValueError("heartbeat_port is the gateway's port; choose another")
        return pair
