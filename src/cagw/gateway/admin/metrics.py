"""The gateway's figures for Prometheus. No name or label holds text from a client."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cagw.gateway.admin.policy_keeper import PolicyKeeper
from cagw.gateway.downstream.clients import Clients
from cagw.gateway.downstream.put_log import PutLog
from cagw.gateway.loop.pump import Pump
from cagw.gateway.relay import RELAY
from cagw.gateway.setup.limits import Overload
from cagw.gateway.upstream.iocs import Iocs
from cagw.gateway.upstream.pv import PvState
from cagw.gateway.upstream.pv_table import PvTable
from cagw.rmt.core.machine import Health, State
from cagw.system import logs

if TYPE_CHECKING:
    from cagw.rmt.ipc.messages import Status

_STATES = (*State, "UNKNOWN")


class Metrics(Collector):
    """Keeps no figures of its own. Each scrape reads the gateway's counters afresh."""

    def __init__(
        self,
        clients: Clients,
        iocs: Iocs,
        table: PvTable,
        put_log: PutLog,
        pump: Pump,
        keeper: PolicyKeeper,
        status: "Callable[[], Status | None] | None",
    ) -> None:
        """`status` is for a node of a pair."""
        self._clients = clients
        self._iocs = iocs
        self._table = table
        self._put_log = put_log
        self._pump = pump
        self._keeper = keeper
        self._status = status
        self._build = {"version": version("cagw"), "relay": RELAY}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def as_text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        build = GaugeMetricFamily("cagw_build_info", "The release", labels=list(self._build))
        build.add_metric(list(self._build.values()), 1)
        yield build
        yield from self._of_gateway()
        if self._status:
            status = self._status()
            yield _one("rmtd_up", "The worker hears rmtd", status is not None)
            if status:
                yield from _of_pair(status)

    def _of_gateway(self) -> Iterator[Metric]:
        clients, meters = self._clients, self._pump.meters
        pvs = {state.name.lower(): self._table.count(state) for state in PvState}
        overloads = {kind.name: meters.overloads[kind] for kind in Overload}
        dropped = {"log": logs.dropped_lines(), "putlog": self._put_log.dropped_lines()}
        yield _one("clients", "Circuits from clients", clients.count())
        yield _one("iocs", "IOCs that are connected", self._iocs.count_connected())
        yield _many("pvs", "PVs in each state", "state", pvs)
        yield _one("ioc_updates_total", "Updates from IOCs", meters.ioc_events)
        yield _one("client_updates_total", "Updates due to clients", meters.posts)
        yield _one(
            "skipped_updates_total",
            "Updates replaced by a newer one before they were sent",
            meters.superseded,
        )
        yield _one("searches_total", "Searches from clients", meters.searches)
        yield _many("overloads_total", "Times that a limit was met", "kind", overloads)
        yield _many("dropped_lines_total", "Lines lost to a stalled log", "log", dropped)
        yield _one("policy_reload_failed", "The last reload failed", bool(self._keeper.failure))
        unresolved, withholding = len(self._keeper.unresolved), len(self._keeper.withholding)
        yield _one("policy_unresolved_hosts", "Hosts of the policy that do not resolve", unresolved)
        yield _one(
            "policy_withholding_hosts", "Unresolved hosts for which PVs are withheld", withholding
        )
        yield _one("longest_hold_seconds", "Longest step of the main loop", self._pump.longest_hold)


def _of_pair(status: "Status") -> Iterator[Metric]:
    partner, drivers = status.partner, status.drivers.items()
    healths = [each.name.lower() for each in Health]
    paths = {str(path): state == "up" for path, state in status.paths.items()}
    faults = {name: len(condition.faults) for name, condition in drivers}
    warnings = {name: len(condition.warnings) for name, condition in drivers}
    yield _choice("state", "State of this node", "state", _STATES, status.state)
    yield _choice("partner_state", "State of its partner", "state", _STATES, partner.state)
    yield _choice("health", "Health of this node", "health", healths, status.health)
    yield _many("heartbeat_up", "The partner is heard on this path", "path", paths)
    yield _many("driver_faults", "Faults of each driver", "driver", faults)
    yield _many("driver_warnings", "Warnings of each driver", "driver", warnings)
    yield _one("alarms", "Number of alarms", len(status.alarms))
    yield _one("differences", "Parts in which the nodes differ", len(partner.differences))
    yield _one("paused", "Automatic failover is paused", status.paused)
    yield _one("drained", "This node is drained", status.drained)
    yield _one(
        "failovers_total", "Times this node gained or lost the master's role", status.failovers
    )
    if counts := status.circuits:
        holders = {home: len(nodes) for home, nodes in status.addresses.items()}
        unprotected = counts.open - counts.protected
        yield _many("address_holders", "Nodes that hold a service address", "home", holders)
        yield _one("protected_circuits", "Circuits its partner could resume", counts.protected)
        yield _one("unprotected_circuits", "Circuits its partner would reset", unprotected)
        yield _one("circuits_past_budget", "Circuits past the journal's budget", counts.past_budget)
        yield _one("resumed_circuits_total", "Its partner's circuits resumed", counts.resumed)
        yield _one("reset_circuits_total", "And reset", sum(counts.reset.values()))


def _kind(name: str) -> type[CounterMetricFamily | GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily


def _one(name: str, text: str, value: float) -> Metric:
    return _kind(name)(f"cagw_{name}", text, value)


def _many(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = _kind(name)(f"cagw_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _choice(name: str, text: str, label: str, choices: Iterable[str], chosen: str) -> Metric:
    return _many(name, text, label, {str(each): each == chosen for each in choices})
