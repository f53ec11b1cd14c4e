import time

from rig import client as ca
from rig.processes import wait_until

STATES = ("connecting", "dead", "inactive", "active", "disconnected")


def census(client):
    return {state: count for state in STATES if (count := client.get(f"gw:{state}"))}


def await_census(client, **counts):
    wait_until(lambda: census(client) == counts, counts)


def follow(client, state):
    """Gives a function that waits for the state's next counts. A census could miss a short one."""
    number = client.subscribe(client.open(f"gw:{state}"))
    assert client.answer(number).number == 0
    return lambda count: [client.answer(number).number for _ in range(count)]


def test_a_name_that_nobody_serves_is_connecting_then_dead_then_forgotten(site, ioc):
    gateway = site.gateway(ioc, flags=("-connect_timeout", 1.5, "-dead_timeout", 1.5))
    client, start = site.connect(gateway), time.monotonic()
    connecting, dead = follow(client, "connecting"), follow(client, "dead")
    site.searcher(gateway).send("missing")
    assert connecting(2) == [1, 0]
    assert time.monotonic() - start > 1.5
    assert dead(2) == [1, 0]
    assert time.monotonic() - start > 3
    assert census(client) == {}


def test_a_pv_is_inactive_without_clients_and_is_let_go_in_time(site, ioc):
    gateway = site.gateway(ioc, flags=("-inactive_timeout", 1.5))
    client = site.connect(gateway)
    inactive = follow(client, "inactive")
    site.searcher(gateway).find("x")
    assert inactive(1) == [1]
    pv = client.open("x")
    assert (inactive(1), census(client)) == ([0], {"active": 1})
    start = time.monotonic()
    client.clear(pv)
    assert inactive(2) == [1, 0]
    assert time.monotonic() - start > 1.5
    wait_until(lambda: ioc.channels() == [])


def test_an_active_pv_never_expires(site, ioc):
    client = site.connect(site.gateway(ioc, flags=("-inactive_timeout", 0.1)))
    kept = client.open("ao")
    client.get("x")
    await_census(client, active=1)
    assert client.read(kept).number == 3.25


def test_a_lost_pv_is_disconnected_and_returns_without_being_asked_for(site, ioc, client):
    client.open("x")
    ioc.process.kill()
    await_census(client, disconnected=1)
    ioc.start()
    await_census(client, inactive=1)


def test_a_disconnected_pv_is_forgotten_in_time(site, ioc):
    client = site.connect(site.gateway(ioc, flags=("-disconnect_timeout", 1.5)))
    client.open("x")
    disconnected = follow(client, "disconnected")
    ioc.process.kill()
    assert disconnected(2) == [1, 0]
    assert census(client) == {}


def test_a_channel_needs_no_search_before_it_and_a_missing_one_fails(client):
    assert client.open("ao").dtype == ca.DOUBLE
    assert client.try_open("missing") is None
    assert client.try_open('ao.{"no such filter":{}}') is None
    assert client.try_open("n" * 2000) is None


def test_the_totals_add_up_and_can_be_monitored_in_every_type(site, gateway, client):
    number = client.subscribe(client.open("gw:pvtotal"))
    client.open("x")
    client.get("y")
    site.searcher(gateway).send("missing")
    client.numbers_until(number, 3)
    totals = [client.get(f"gw:{name}") for name in ("vctotal", "connected", "unconnected")]
    assert totals == [1, 2, 1]
    total = client.open("gw:pvtotal")
    assert {client.read(total, dtype).p1 for dtype in range(39)} == {ca.NORMAL}
    assert client.read(total, ca.STRING).text == "3"
    assert client.read(client.open("gw:pvtotal.DESC"), ca.STRING).text == "PVs in any state"
    assert (total.rights, client.put(total, 1)) == (1, 376)
