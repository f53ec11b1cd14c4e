"""The steps that give the hosts the firewalls and kernel settings of a careful site."""

from cagw.lab.hosts.hosts import Namespaces
from cagw.lab.steps.vocabulary import step
from cagw.lab.steps.world import HEARTBEAT_PORT, NODES, PORT, REPEATER_PORT, World
from cagw.rmt.health.reachability import WITNESS_PORT

# A reply to a broadcast search belongs to no connection, so only its source port tells it.
_SEARCHER = [f"udp sport {PORT}", f"udp dport {REPEATER_PORT}"]
_SERVER = [f"udp dport {PORT}", f"tcp dport {PORT}"]
_PARTNER = [f"udp dport {HEARTBEAT_PORT}", f"tcp dport {HEARTBEAT_PORT}", "ip protocol vrrp"]
_WITNESS = [f"tcp dport {WITNESS_PORT}"]


@step("every host has a (stateful|strict) firewall")
def _firewall(world: World, kind: str) -> None:
    """Both drop what conntrack calls invalid, on its way in, out or through.

    A strict one also lets in only the ports that the host needs, and takes up no connection
    whose handshake it has not seen.
    """
    for host in _own_hosts(world).layout:
        chains = {hook: ["ct state invalid drop"] for hook in ("input", "output", "forward")}
        if kind == "strict":
            allowed = [f"ct state new {match} accept" for match in _needs(host)]
            chains["input"] += ["iif lo accept", "ct state established,related accept"]
            chains["input"] += [*allowed, "drop"]
        text = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; {'; '.join(rules)}; }}\n"
            for hook, rules in chains.items()
        )
        feed = f"table inet cagw_lab_firewall {{\n{text}}}\n"
        _own_hosts(world).set_up(host, ["nft", "-f", "-"], feed)
        _set(world, host, "netfilter/nf_conntrack_tcp_loose", int(kind != "strict"))


@step("every host has a strict rp_filter")
def _reverse_path(world: World) -> None:
    for host in _own_hosts(world).layout:
        # Linux goes by the greater of this and the device's own, and 2 is the loose mode.
        for device in ("all", *world.hosts.layout[host]):
            _set(world, host, f"ipv4/conf/{device}/rp_filter", 1)


def _needs(host: str) -> list[str]:
    if host in NODES:
        return _SERVER + _SEARCHER + _PARTNER
    return (_SERVER if host == "ioc" else _SEARCHER) + _WITNESS


def _own_hosts(world: World) -> Namespaces:
    return world.namespaces("sets up firewalls and filters")


def _set(world: World, host: str, setting: str, value: int) -> None:
    command = f"echo {value} > /proc/sys/net/{setting}"
    _own_hosts(world).set_up(host, ["sh", "-c", command])
