"""A pair with service addresses, and hosts for clients on its subnet and behind a router."""

from rig.client import STRING
from rig.pair import PATIENT, Pair
from rig.processes import wait_until

SERVICE = {"a": ("198.51.100.21", 5064), "b": ("198.51.100.22", 5064)}
# A takeover then comes a full silence after the fault, unless the test gives a timing of its own.
AFTER_SILENCE = f"{PATIENT}\nquick_takeover = false"


class FloatingPair(Pair):
    def __init__(self, site, network, database, access=None, **options):
        network.add_host("near", public="198.51.100.50")
        network.add_host("router", public="198.51.100.1", office="198.18.0.1")
        network.add_host("far", office="198.18.0.50")
        network.ip("far", "route add default via 198.18.0.1")
        with network.inside("router"), open("/proc/sys/net/ipv4/ip_forward", "w") as switch:  # noqa: PTH123
            switch.write("1")
        for node, last in (("a", 11), ("b", 12)):
            network.add_host(node, public=f"198.51.100.{last}", plant=f"203.0.113.{last}")
            network.ip(node, "route add default via 198.51.100.1")
        network.add_host("ioc", plant="203.0.113.50")
        variables = {"EPICS_CAS_INTF_ADDR_LIST": None}
        self.ioc = site.ioc(
            database, access, port=5064, variables=variables, netns=network.netns("ioc")
        )
        options.setdefault("timing", AFTER_SILENCE)
        super().__init__(site, "203.0.113.255", network, service=True, **options)

    def whole(self):
        self.settled()
        self.await_places("a", a=["a"], b=["b"])
        return self

    def await_places(self, node, **places):
        self.await_status(node, lambda status: status.addresses == places)

    def await_protected(self, count=1, node="a"):
        self.await_status(node, lambda it: it.circuits and it.circuits.protected == count)

    def await_mirror(self):
        for node in "ab":
            wait_until(lambda node=node: "dup to" in self.network.run(node, "nft list ruleset"))

    def sysctl(self, host, name, value):
        with self.network.inside(host), open(f"/proc/sys/net/ipv4/{name}", "w") as file:  # noqa: PTH123
            file.write(str(value))

    def hardware(self, host):
        """Its address on the IOC's network."""
        return self.network.ip(host, "-brief link show plant").split()[2]

    def on_host(self, node):
        listed = self.network.ip(node, "-4 address")
        return "".join(home for home, (address, _) in SERVICE.items() if f"{address}/32" in listed)

    def connect(self, host="far", server=SERVICE["a"], **options):
        with self.network.inside(host):
            return self.site.connect(server, **options)

    def direct(self):
        return self.connect("ioc", ("203.0.113.50", 5064))

    def await_pv(self, node, name, value):
        client = self.connect("near", self.address[node])
        wait_until(lambda: client.get(f"{node}:{name}") == value)

    def text_of(self, node, name):
        client = self.connect("near", self.address[node])
        return client.read(client.open(f"{node}:{name}"), STRING).text

    def cut_power(self, node):
        self.network.unplug(node, "public", "plant")
        self.kill(node)

    def order(self, node, *words):
        done = self.rmtctl(node, *words)
        assert done.returncode == 0, done.stderr
        return done.stdout
