"""The arrangements of the C++ gateway's manual, with broadcast searches and libca."""

import pytest

from rig.processes import wait_until
from rig.wording import can_say

SUBNETS = {"neta": "198.51.100", "netb": "203.0.113", "netc": "198.18.0"}
BROADCASTING = {"EPICS_CA_AUTO_ADDR_LIST": "YES", "EPICS_CAS_INTF_ADDR_LIST": None}
QUICK = ("-connect_timeout", 0.5, "-dead_timeout", 0.5)


class Plant:
    def __init__(self, site, network):
        self.site, self.network, self.gateways = site, network, {}

    def host(self, name, number, *nets):
        self.network.add_host(name, **{net: f"{SUBNETS[net]}.{number}" for net in nets})
        return self.network.netns(name)

    def ioc(self, net):
        database = f'record(ao, "{net}:pv") {{ field(VAL, "1") field(PINI, "YES") }}'
        netns = self.host(f"i{net}", 50, net)
        self.site.ioc(database, port=5064, variables=BROADCASTING, netns=netns)

    def gateway(self, name, number, serves, searches, pvlist=".* ALLOW", flags=()):
        netns = self.host(name, number, *{serves, *searches})
        address = f"{SUBNETS[serves]}.{number}"
        cip = " ".join(f"{SUBNETS[net]}.255" for net in searches)
        flags = ["-pvlist", self.site.write("pvlist", pvlist), *QUICK, *flags]
        process = self.site.cagw("-sip", address, "-cip", cip, "-prefix", name, *flags, netns=netns)
        self.gateways[name] = process, address

    def check(self, net, servers):
        """A client finds each name at just the server given, and no search outlives it."""
        netns = self.host(f"c{net}", 60, net)
        client = self.site.client_script(
            "libca_monitor.py", *servers, "missing", variables=BROADCASTING, netns=netns
        )
        for name, number in servers.items():
            client.wait_for(f"up {name} {SUBNETS[net]}.{number}:5064")
            client.wait_for(f"value {name} ")
        assert client.lines_with("Identical") == []
        client.kill()
        for name, (process, address) in self.gateways.items():
            with self.network.inside(name):
                circuit = self.site.connect((address, 5064))
            wait_until(lambda c=circuit, n=name: c.get(f"{n}:unconnected") == 0)
            assert process.lines_with(can_say("served by both")) == []


@pytest.fixture
def plant(site, network):
    return Plant(site, network)


def test_symmetric_gateways_do_not_loop(plant):
    for number, net in enumerate(SUBNETS, 1):
        plant.ioc(net)
        others = " ".join(f"{SUBNETS[net]}.{other}" for other in {1, 2, 3} - {number})
        plant.gateway(f"g{net}", number, net, set(SUBNETS) - {net}, flags=("-signore", others))
    plant.check("neta", {"neta:pv": 50, "netb:pv": 1, "netc:pv": 1})
    plant.check("netc", {"neta:pv": 3, "netb:pv": 3, "netc:pv": 50})


def test_a_reverse_gateway_shows_the_status_pvs_of_the_others_without_a_loop(plant):
    plant.ioc("netc")
    plant.gateway("ga", 1, "neta", ["netc"], ".* ALLOW\ngb:.* DENY")
    plant.gateway("gb", 2, "netb", ["netc"], ".* ALLOW\nga:.* DENY")
    plant.gateway("rev", 3, "netc", ["neta", "netb"], r"\(ga\|gb\|rev\):.* ALLOW")
    plant.check("netc", {"netc:pv": 50, "ga:active": 3, "gb:active": 3, "rev:active": 3})
    plant.check("neta", {"netc:pv": 1, "ga:active": 1, "rev:active": 1})


def test_an_alias_gateway_shares_a_subnet_with_its_iocs(plant):
    plant.ioc("neta")
    plant.gateway("g", 1, "neta", ["neta"], "g:.* ALLOW\nold:\\(.*\\) ALIAS neta:\\1")
    plant.check("neta", {"neta:pv": 50, "old:pv": 1})


def test_two_gateways_in_a_chain(plant):
    plant.ioc("netc")
    plant.gateway("inner", 1, "netb", ["netc"], "inner:.* ALLOW\nb:\\(.*\\) ALIAS netc:\\1")
    plant.gateway("outer", 2, "neta", ["netb"], ".* ALLOW\na:\\(.*\\) ALIAS b:\\1")
    plant.check("neta", {"a:pv": 2, "b:pv": 2, "inner:active": 2})
