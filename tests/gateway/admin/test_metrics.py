import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cagw.gateway.admin.metrics_server import MAX_CONNECTIONS
from rig.processes import PATIENCE


def ask(port, request, host="127.0.0.1"):
    with socket.create_connection((host, port), PATIENCE) as sock:
        sock.sendall(request)
        head, _, body = sock.makefile("rb").read().partition(b"\r\n\r\n")
    return int(head.split()[1]), body.decode()


def scrape(port):
    status, text = ask(port, b"GET /metrics HTTP/1.0\r\n\r\n")
    assert status == 200
    samples = [each for family in text_string_to_metric_families(text) for each in family.samples]
    return {(each.name, *each.labels.values()): each.value for each in samples}


def test_metrics_count_the_traffic_on_loopback_alone_and_hold_no_clients_text(site, ioc):
    gateway = site.gateway(ioc, flags=["-metrics_port", port := site.port()])
    client = site.connect(gateway, user='secret"}\n')
    x = client.open("x")
    watch = client.subscribe(x)
    client.put(x, 1)
    client.numbers_until(watch, 1)
    found = scrape(port)
    assert [found[f"cagw_{it}",] for it in ("clients", "iocs", "client_updates_total")] == [1, 1, 2]
    assert found["cagw_pvs", "active"] == 1
    assert "secret" not in str(found)
    assert ("cagw_rmtd_up",) not in found
    with pytest.raises(ConnectionRefusedError):
        ask(port, b"", "127.0.0.2")


def test_bad_and_idle_requests_trouble_neither_clients_nor_the_next_scrape(site, ioc):
    gateway = site.gateway(ioc, flags=["-metrics_port", port := site.port()])
    assert ask(port, b"HEAD /metrics?x HTTP/1.1\r\nHost: a\r\n\r\n") == (200, "")
    assert ask(port, b"GET / HTTP/1.0\r\n\r\n")[0] == 404
    assert ask(port, b"PUT /metrics HTTP/1.0\r\n\r\n")[0] == 405
    assert ask(port, b"\xff\0\r\n\r\n")[0] == 400
    assert ask(port, b"GET /" + b"a" * 9000)[0] == 431
    for _ in range(MAX_CONNECTIONS):
        site.keep(socket.create_connection(("127.0.0.1", port)))
    assert site.connect(gateway).get("ao") == 3.25
    assert scrape(port)["cagw_clients",] == 1
