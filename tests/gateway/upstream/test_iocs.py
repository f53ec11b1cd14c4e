"""IOCs that reboot, fall silent, are old, or send nonsense."""

import pytest

from rig import client as ca
from rig.processes import wait_until
from rig.scripted import ScriptedServer

OTHER = 'record(ao, "other") { field(VAL, "8") field(PINI, "YES") }'


def test_the_reboot_of_one_ioc_leaves_the_channels_of_another_untouched(site, ioc):
    other = site.ioc(OTHER)
    client = site.connect(site.gateway(ioc, other))
    counter, lost = client.open("counter"), client.open("other")
    number = client.subscribe(counter)
    client.answer(client.subscribe(lost))
    other.process.kill()
    assert client.expect(ca.SERVER_DISCONN).p1 == lost.cid
    # These may cross the news on the wire, and must not cost the client its circuit.
    client.request(ca.READ_NOTIFY, lost)
    client.write(lost, 1)
    client.clear(lost)
    other.start()
    assert client.get("other") == 8
    counts = client.numbers_until(number, client.read(counter).number + 1)
    assert counts == [counts[0] + step for step in range(len(counts))]
    assert [each for each in client.inbox if each.command in (ca.SERVER_DISCONN, ca.ERROR)] == []


def test_libca_is_told_of_a_reboot_and_reconnects(site, ioc):
    other = site.ioc(OTHER)
    variables = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{site.gateway(ioc, other).port}"}
    monitor = site.client_script("libca_monitor.py", "other", "counter", variables=variables)
    monitor.wait_for("value other 8")
    other.process.kill()
    monitor.wait_for("down other")
    other.start()
    monitor.wait_for("value other 8", times=2)
    assert monitor.lines_with("down counter") == []


def test_a_silent_ioc_is_detected_by_echo_and_a_quiet_one_is_not(site, ioc):
    other = site.ioc(OTHER)
    gateway = site.gateway(ioc, other, variables={"EPICS_CA_CONN_TMO": 0.2})
    client = site.connect(gateway)
    quiet, frozen = client.open("x"), client.open("other")
    other.process.freeze()
    assert client.expect(ca.SERVER_DISCONN).p1 == frozen.cid
    assert str(other.port) in gateway.process.only_line_with("no answer to an echo")
    assert (client.read(quiet).p1, client.get("gw:overload:hungIocs")) == (ca.NORMAL, 1)
    other.process.thaw()
    assert client.get("other") == 8


def test_a_hung_ioc_does_not_hold_up_requests_to_another(site, ioc):
    other = site.ioc(OTHER)
    client = site.connect(site.gateway(ioc, other))
    image, x = client.open("image"), client.open("x")
    ioc.process.freeze()
    client.write(image, 1, 2)
    put = client.start_put(x, 3)
    assert client.get("other") == 8
    ioc.process.thaw()
    assert client.answer(put).p1 == ca.NORMAL


def test_a_second_gateway_passes_the_loss_of_one_pv_on(site, ioc):
    other = site.ioc(OTHER)
    client = site.connect(site.gateway(site.gateway(ioc, other)))
    kept, lost = client.open("ao"), client.open("other")
    client.answer(client.subscribe(lost))
    assert client.put(lost, 1) == ca.NORMAL
    other.process.kill()
    assert client.expect(ca.SERVER_DISCONN).p1 == lost.cid
    assert client.read(kept).number == 3.25
    other.start()
    assert client.get("other") == 8


@pytest.mark.parametrize(("version", "asked"), [(11, 3), (12, 3), (13, 0)])
def test_an_old_server_is_never_asked_for_a_count_of_zero(site, version, asked):
    server = site.keep(ScriptedServer(site.port(), version))
    client = site.connect(site.gateway(server))
    pv = client.open("pv")
    replies = [
        client.read(pv, count=0),
        *(client.answer(client.subscribe(pv, count=0)) for _ in "12"),
    ]
    assert [reply.count for reply in replies] == [3, 3, 3]
    assert [m.count for m in server.received if m.command in (ca.READ_NOTIFY, ca.EVENT_ADD)] == [
        asked
    ] * 3


def test_more_elements_than_a_server_declared_are_passed_on(site):
    values = ca.doubles(*range(5000))

    def generous(message):
        if message.command in (ca.READ_NOTIFY, ca.EVENT_ADD):
            return ca.pack(message.command, ca.DOUBLE, 5000, ca.NORMAL, message.p2, values)
        return None

    client = site.connect(site.gateway(site.keep(ScriptedServer(site.port(), 13, generous))))
    pv = client.open("pv")
    assert pv.count == 3
    assert client.read(pv, count=0).payload == values
    assert client.answer(client.subscribe(pv, count=0)).payload == values


def test_a_short_string_reaches_the_server_at_full_length(site):
    server = site.keep(ScriptedServer(site.port()))
    client = site.connect(site.gateway(server))
    client.answer(client.request(ca.WRITE_NOTIFY, client.open("pv"), ca.STRING, 1, b"1\0"))
    assert server.received[-1].payload == b"1".ljust(40, b"\0")


@pytest.mark.parametrize(
    "nonsense",
    [
        ca.pack(77),
        ca.pack(ca.EVENT_ADD, 6, 1, 1, 1, size=2**32 - 8),
        ca.pack(ca.ERROR),
        b"\xff" * 64,
    ],
    ids=["command", "size", "error", "noise"],
)
def test_nonsense_from_a_server_closes_its_circuit_alone(site, ioc, nonsense):
    def respond(message):
        return nonsense if message.command == ca.READ_NOTIFY else None

    port = site.port()
    gateway = site.gateway(ioc, type("Upstream", (), {"port": port}))
    client = site.connect(gateway)
    sound = client.open("ao")
    site.keep(ScriptedServer(port, 13, respond))
    pv = client.open("pv")
    client.request(ca.READ_NOTIFY, pv)
    assert client.expect(ca.SERVER_DISCONN).p1 == pv.cid
    assert client.read(sound).number == 3.25
    assert f"IOC 127.0.0.1:{port}:" in gateway.process.only_line_with("circuit lost")


def test_a_pv_on_two_iocs_is_reported(site, ioc):
    gateway = site.gateway(ioc, site.ioc('record(ao, "x") {}'))
    site.connect(gateway).open("x")
    gateway.process.wait_for("PV 'x' is served by both")


def test_a_circuit_without_channels_is_closed(site, ioc):
    flags = ("-inactive_timeout", 0.1)
    site.connect(site.gateway(ioc, flags=flags, variables={"EPICS_CA_CONN_TMO": 0.2})).get("x")
    wait_until(lambda: ioc.circuits() == [])


def test_a_caproto_client_reconnects_after_its_ioc_reboots(site):
    ioc = site.ioc(OTHER)
    variables = {"EPICS_CA_ADDR_LIST": f"127.0.0.1:{site.gateway(ioc).port}"}
    monitor = site.client_script("caproto_monitor.py", "other", variables=variables)
    monitor.wait_for("value other 8")
    ioc.process.kill()
    ioc.start()
    monitor.wait_for("value other 8", times=2)


@pytest.mark.parametrize("options", [{"count": 4}, {"mask": 0x10}])
def test_a_subscription_that_a_server_may_refuse_is_never_cancelled(site, options):
    server = site.keep(ScriptedServer(site.port()))
    client = site.connect(site.gateway(server))
    pv = client.open("pv")
    client.answer(client.subscribe(pv, **options))
    client.clear(pv)
    wait_until(lambda: server.received[-1].command == ca.CLEAR_CHANNEL)
    assert ca.EVENT_CANCEL not in [message.command for message in server.received]
