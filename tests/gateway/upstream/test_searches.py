import time
from types import SimpleNamespace

import pytest

from rig import client as ca
from rig.processes import wait_until
from rig.records import DATABASE
from rig.scripted import Wiretap
from rig.wording import can_say


def test_one_search_is_enough_and_its_sequence_number_comes_back(site, gateway):
    searcher = site.searcher(gateway)
    (search_id,) = searcher.send("x", sequence=77)
    assert searcher.await_reply(search_id)[1:] == (gateway.address, "127.0.0.1", 77)


def test_a_search_that_is_repeated_while_it_waits_is_answered_once(site, ioc, gateway):
    searcher = site.searcher(gateway)
    ioc.process.freeze()
    for sequence in (1, 2, 3):
        searcher.send("x", ids=[500], sequence=sequence)
    searcher.find("gw:active")
    ioc.process.thaw()
    searcher.await_reply(500)
    searcher.find("y")
    assert [reply.sequence for reply in searcher.replies(500)] == [3]


def test_a_name_that_nobody_serves_is_not_answered(site, gateway):
    client = site.connect(gateway)
    assert site.searcher(gateway).is_unanswered("missing", lambda: client.try_open("missing"))


def test_upstream_searches_are_batched(site):
    wiretap = site.keep(Wiretap(site.port()))
    names = [f"pv{n}" for n in range(200)]
    site.searcher(site.gateway(wiretap)).send(*names)
    wait_until(lambda: {message.text for _, message in wiretap.messages(ca.SEARCH)} == set(names))
    datagrams = [data for _, data in list(wiretap.datagrams)]
    assert max(map(len, datagrams)) <= 1024
    assert sum(len(ca.unpack_all(data)) - 1 for data in datagrams) >= 10 * len(datagrams)


def test_upstream_searches_back_off(site):
    wiretap = site.keep(Wiretap(site.port()))
    searcher, asked_at = site.searcher(site.gateway(wiretap)), time.monotonic()
    searcher.send("missing")
    times = wait_until(lambda: len(found := wiretap.searches("missing")) >= 8 and found)
    assert times[7] - asked_at > 3


def test_a_search_over_tcp_is_answered_or_denied(gateway, client):
    client.open("x")
    client.send(ca.SEARCH, 10, 13, 1, 1, b"x\0")
    client.send(ca.SEARCH, 5, 13, 2, 2, b"missing\0")
    client.send(ca.SEARCH, 10, 13, 3, 3, b"missing\0")
    assert client.expect(ca.SEARCH)[1:5] == (gateway.port, 0, 0xFFFFFFFF, 1)
    assert client.expect(ca.NOT_FOUND).p2 == 3


def test_libca_can_use_the_gateway_as_its_name_server(site, gateway):
    variables = {"EPICS_CA_NAME_SERVERS": f"127.0.0.1:{gateway.port}"}
    site.client_script("libca_monitor.py", "ao", variables=variables).wait_for("value ao 3.25")


def test_the_gateway_searches_name_servers_and_reconnects_to_them(site, ioc):
    port = site.port()
    variables = {"EPICS_CA_NAME_SERVERS": f"127.0.0.1:{ioc.port}"}
    site.cagw("-sip", "127.0.0.1", "-sport", port, variables=variables)
    client = site.connect(("127.0.0.1", port))
    assert client.get("ao") == 3.25
    ioc.process.kill()
    ioc.start()
    assert client.get("x") == 0


def test_the_environment_alone_configures_a_gateway(site, ioc):
    port = site.port()
    variables = {
        "EPICS_CA_ADDR_LIST": "localhost",
        "EPICS_CA_SERVER_PORT": ioc.port,
        "EPICS_CAS_SERVER_PORT": port,
        "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.5",
        "EPICS_CAS_IGNORE_ADDR_LIST": "127.0.0.9",
    }
    site.cagw(variables=variables)
    heard, ignored = (site.searcher(("127.0.0.5", port), source=f"127.0.0.{it}") for it in (1, 9))
    assert heard.find("x").server == ("127.0.0.5", port)
    assert ignored.is_unanswered("x", lambda: heard.find("x"))


def test_flags_take_lists_and_host_names(site, ioc):
    port, other = site.port(), site.ioc('record(ao, "other") {}')
    cip = f"localhost 127.0.0.1:{other.port}"
    site.cagw("-sip", "localhost 127.0.0.6", "-sport", port, "-cip", cip, "-cport", ioc.port)
    for host, name in [("127.0.0.1", "x"), ("127.0.0.6", "other")]:
        assert site.searcher((host, port)).find(name).server == (host, port)
        assert site.connect((host, port)).get(name) == 0
    searcher = site.searcher(("127.255.255.255", port))
    search_id = searcher.find("x").search_id
    searcher.find("y")
    assert len(searcher.replies(search_id)) == 1


def test_an_ignored_host_is_neither_answered_nor_served(site, ioc):
    gateway = site.gateway(ioc, flags=("-signore", "127.0.0.9 localhost"))
    heard = site.searcher(gateway, source="127.0.0.8")
    for source in ("127.0.0.9", "127.0.0.1"):
        assert site.searcher(gateway, source=source).is_unanswered("x", lambda: heard.find("x"))
        with pytest.raises((EOFError, ConnectionError)):
            site.connect(gateway, source=source).echo()


def test_a_gateway_that_hears_its_own_searches_does_not_keep_them_alive(site, ioc):
    port = site.port()
    cip = f"127.0.0.1:{port} 127.0.0.1:{ioc.port}"
    timeouts = ("-connect_timeout", 0.3, "-dead_timeout", 0.3)
    process = site.cagw(
        "-sip", "127.0.0.1", "-sport", port, "-cip", cip, "-prefix", "gw", *timeouts
    )
    client = site.connect(("127.0.0.1", port))
    assert client.get("ao") == 3.25
    assert client.try_open("missing") is None
    wait_until(lambda: client.get("gw:pvtotal") == 1)
    assert process.lines_with(can_say("served by both")) == []


def test_a_search_that_waits_is_answered_when_its_ioc_boots(site):
    upstream = SimpleNamespace(port=site.port())
    searcher = site.searcher(site.gateway(upstream, flags=("-connect_timeout", 30)))
    (search_id,) = searcher.send("x")
    site.ioc(DATABASE, port=upstream.port)
    assert searcher.await_reply(search_id)
