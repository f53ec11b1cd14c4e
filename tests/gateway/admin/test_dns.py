"""Host names in the policy and in the lists, while DNS denies them, fails and recovers."""

import signal

import pytest

from rig.name_service import NameService
from rig.pair import PATIENT, Pair
from rig.processes import command, wait_until
from rig.records import DATABASE

GATEWAY = ("127.0.0.1", 6064)
FLAGS = ("-sip", "127.0.0.1", "-sport", 6064, "-cip", "127.0.0.1", "-prefix", "gw")
DESK, OTHER = "127.0.0.7", "127.0.0.8"
STS_STRING, MINOR, MAJOR = 7, 1, 2


def with_ioc(site, network, *sources):
    dns = NameService(site, network, *sources)
    site.ioc(DATABASE, port=5064, netns=dns.netns)
    return dns


def await_policy(client, state, severity):
    def shown():
        payload = client.read(channel, STS_STRING).payload
        return payload[4:].partition(b"\0")[0].decode(), payload[3]

    channel = client.open("gw:policy")
    wait_until(lambda: shown() == (state, severity), state)


# With a source after DNS, glibc reports an outage as a host that does not exist.
@pytest.mark.parametrize("sources", ["files dns", "dns files"])
def test_deny_from_follows_dns_and_withholds_only_what_it_cannot_judge(site, network, sources):
    def served(name="x"):
        return [dns.connect(GATEWAY, it).try_open(name) is not None for it in (DESK, OTHER)]

    dns = with_ioc(site, network, sources)
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nx DENY FROM desk\n")
    dns.is_failing = True
    gateway = dns.cagw(*FLAGS, "-connect_timeout", 10)
    gateway.wait_for("listening on")
    assert "gateway.pvlist:2: cannot resolve 'desk'" in gateway.only_line_with("withheld")
    await_policy(client := dns.connect(GATEWAY), "PVs withheld", MAJOR)
    assert (served(), served("y")) == ([False, False], [True, True])

    dns.hosts["desk"], dns.is_failing = DESK, False
    await_policy(client, "OK", 0)
    assert served() == [False, True]

    dns.is_failing = True
    await_policy(client, "Host unresolved", MINOR)
    gateway.signal(signal.SIGHUP)
    gateway.wait_for("policy reloaded")
    assert served() == [False, True]

    dns.hosts, dns.is_failing = {}, False
    gateway.wait_for("it denies nobody")
    await_policy(client, "Host unresolved", MINOR)
    assert served() == [True, True]

    dns.is_failing = True  # a retired host does not make an outage of DNS one of the PVs
    gateway.wait_for("it denies nobody", 2)
    assert served() == [True, True]


def test_a_node_is_degraded_while_it_withholds_pvs_and_only_warns_of_a_retired_host(site, network):
    dns = NameService(site, network)
    dns.is_failing = True
    (site.folder / "gateway.pvlist").write_text(".* ALLOW\nx DENY FROM desk\n")
    pair = Pair(
        site, "127.0.0.1", gateway='pvlist = "gateway.pvlist"', timing=PATIENT.replace("15000", "0")
    )
    node = "--config", pair.path, "--node", "a"
    site.start("rmtd", [command("rmtd"), *node], netns=dns.netns)
    dns.cagw(*node)
    pair.await_alarm("a", "this line's PVs are withheld")
    pair.await_status("a", lambda status: status.health == "degraded")
    dns.is_failing = False
    assert pair.await_alarm("a", "it denies nobody").health == "fit"


def test_a_hag_keeps_a_host_through_an_outage_and_drops_one_that_is_gone(site, network):
    def may_write():
        return bool(dns.connect(GATEWAY, DESK).open("gw:newAsFlag").rights & 2)

    dns = NameService(site, network)
    (site.folder / "gateway.access").write_text(
        "HAG(h) {desk} ASG(DEFAULT) { RULE(1,READ) RULE(1,WRITE) { HAG(h) } }"
    )
    dns.hosts["desk"] = DESK
    gateway = dns.cagw(*FLAGS, "-hag_by_address")
    gateway.wait_for("listening on")
    dns.is_failing = True
    gateway.signal(signal.SIGHUP)
    gateway.wait_for("policy reloaded")
    assert may_write()
    dns.hosts, dns.is_failing = {}, False
    gateway.wait_for("it matches nobody")
    assert not may_write()
    await_policy(dns.connect(GATEWAY), "Host unresolved", MINOR)
