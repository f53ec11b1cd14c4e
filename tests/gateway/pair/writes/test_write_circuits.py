"""With `ioc_service`, every write is executed once and in order, whatever happens to its node."""

import contextlib
import re

import pytest

from rig import client as ca
from rig.floating import FloatingPair
from rig.pair import DAEMONS
from rig.processes import command, wait_until
from rig.records import DATABASE

PUTFAIL = 160
# A put-callback to `motor` takes a while. `digits` appends each value that is written to it.
RECORDS = (
    DATABASE
    + """
record(calcout, "motor") { field(CALC, "A") field(ODLY, "4") field(OUT, "sum:in PP") }
record(calc, "digits") { field(CALC, "VAL*10+A") }
"""
)
FROM_A = "INPUT -p tcp -s 203.0.113.21 -m mac --mac-source {} -j DROP"


@pytest.fixture
def pair(site, network):
    pair = FloatingPair(site, network, RECORDS, ioc_service=True).start().whole()
    pair.await_mirror()
    return pair


def writer(pair, *names):
    """A protected client that has written, and its channels."""
    client = pair.connect()
    channels = [client.open(name) for name in (*names, "x")]
    pair.await_protected()
    assert client.put(channels[-1], 0) == ca.NORMAL
    return client, *channels[:-1]


def sync(client, node="a"):
    """After this the partner knows of all that the client has sent."""
    assert client.put(client.open(f"{node}:commandFlag"), 0) == ca.NORMAL


def sources(pair):
    """The hosts from which the IOC has circuits, other than the nodes' own."""
    rows = pair.network.run("ioc", "ss -tnH state established sport = :5064").splitlines()
    hosts = [row.split()[3].partition(":")[0] for row in rows]
    return [host for host in hosts if host.endswith((".21", ".22"))]


def freeze(pair):
    for daemon in DAEMONS:
        pair.processes["a", daemon].freeze()


FAULTS = {
    "power": lambda pair: pair.cut_power("a"),
    "frozen": freeze,
    "worker": lambda pair: pair.processes["a", "cagw"].kill(),
    "drain": lambda pair: (pair.order("a", "drain"), pair.cut_power("a")),
}


def assert_unharmed(pair, client):
    client.echo()
    assert [each for each in client.inbox if each.command == ca.ERROR] == []
    status = pair.status("b")
    assert (status.circuits.reset, [it for it in status.alarms if "ioc_service" in it]) == ({}, [])


@pytest.mark.parametrize("fault", FAULTS)
def test_an_open_put_callback_completes_with_the_iocs_own_status(pair, fault):
    client, motor = writer(pair, "motor.A")
    put = client.start_put(motor, 7)
    direct = pair.direct()
    wait_until(lambda: direct.get("motor.A") == 7)
    FAULTS[fault](pair)
    assert (client.answer(put).p1, client.get("sum")) == (ca.NORMAL, 7)
    assert sources(pair) == ["203.0.113.21"]
    assert_unharmed(pair, client)


@pytest.mark.parametrize("fault", FAULTS)
def test_writes_at_every_stage_of_their_way_are_executed_once_and_in_order(pair, fault):
    client, digits, again, cleared = writer(pair, *["digits.A"] * 3)
    assert client.put(digits, 1) == ca.NORMAL
    pair.network.iptables("ioc", "-I " + FROM_A.format(pair.hardware("a")))
    client.write(digits, 2)  # in the circuit
    client.write(again, 3)  # waits for its channel at the IOC
    put = client.start_put(digits, 4)
    client.write(cleared, 5)
    client.clear(cleared)
    sync(client)
    FAULTS[fault](pair)
    client.write(digits, 6)
    assert (client.answer(put).p1, client.get("digits")) == (ca.NORMAL, 123456)
    assert_unharmed(pair, client)


def test_a_completion_that_only_the_dead_nodes_kernel_had_reaches_the_client(pair):
    client, digits = writer(pair, "digits.A")
    assert client.put(digits, 1) == ca.NORMAL
    pair.ioc.process.freeze()
    put = client.start_put(digits, 2)

    def unread(host, match):
        return pair.network.run(host, f"ss -tnH state established {match}").split()[0] != "0"

    wait_until(lambda: unread("ioc", "dst 203.0.113.21"))
    pair.processes["a", "cagw"].freeze()
    pair.ioc.process.thaw()
    wait_until(lambda: unread("a", "src 203.0.113.21") or pair.on_host("b") == "ab")
    pair.cut_power("a")
    assert (client.answer(put).p1, client.get("digits")) == (ca.NORMAL, 12)


def test_a_put_callback_outlives_a_drain_its_return_and_then_a_crash(pair):
    client, endless, digits = writer(pair, "endless.A", "digits.A")
    put = client.start_put(endless, 1)
    for number, order in enumerate(("drain", "undrain"), 1):
        client.write(digits, number)
        pair.order("a", order)
    pair.await_protected()
    client.write(digits, 3)
    pair.cut_power("a")
    assert client.get("digits") == 123
    assert_unharmed(pair, client)
    assert put not in [each.p2 for each in client.inbox]
    assert sources(pair) == ["203.0.113.21"]


def test_a_write_circuit_ends_with_its_client_and_delivers_its_last_write(pair):
    client, digits = writer(pair, "digits.A")
    assert sources(pair) == ["203.0.113.21"]
    client.write(digits, 5)
    client.close()
    wait_until(lambda: not sources(pair))
    assert pair.direct().get("digits") == 5


def test_the_iocs_error_for_a_plain_write_names_the_clients_channel(pair):
    client, x = writer(pair, "x")
    number = client.request(ca.WRITE, x, ca.STRING, payload=b"no number".ljust(40, b"\0"))
    error = client.expect(ca.ERROR)
    assert (error.p1, error.p2, int.from_bytes(error.payload[12:16])) == (x.cid, PUTFAIL, number)


@pytest.mark.parametrize("verdict", ["DROP", "REJECT"])
def test_writes_take_the_shared_circuit_if_the_ioc_refuses_the_address(pair, verdict):
    pair.network.iptables("ioc", f"-I INPUT -s 203.0.113.21 -j {verdict}")
    client = pair.connect()
    digits = client.open("digits.A")
    pair.await_protected()
    client.write(digits, 1)
    assert (client.put(digits, 2), client.get("digits")) == (ca.NORMAL, 12)
    pair.await_alarm("a", "takes no writes from ioc_service")


def test_a_write_circuit_that_cannot_be_resumed_costs_errors_but_not_the_client(pair):
    client, endless, x = writer(pair, "endless.A", "x")
    put = client.start_put(endless, 1)
    direct = pair.direct()
    wait_until(lambda: direct.get("endless.A") == 1)
    pair.network.iptables("ioc", "-I INPUT -s 203.0.113.21 -j DROP")
    client.write(x, 1)
    sync(client)
    pair.cut_power("a")
    assert (client.answer(put).p1, client.expect(ca.ERROR).p2) == (192, PUTFAIL)
    assert client.get("ao") == 3.25


@pytest.mark.parametrize("ioc_service", [False, True])
def test_a_write_that_the_old_node_drops_as_it_gives_way_is_not_lost_in_silence(
    site, network, ioc_service
):
    pair = FloatingPair(site, network, RECORDS, ioc_service=ioc_service).start().whole()
    pair.await_mirror()
    client, digits, fresh = writer(pair, "digits.A", "digits.A")
    assert client.put(digits, 1) == ca.NORMAL
    pair.processes["b", "cagw"].freeze()
    client.write(fresh, 2)
    client.read(client.open("a:heartbeat"))
    pair.processes["a", "rmt-driver"].kill()
    pair.await_places("a", a=["b"], b=["b"])
    pair.processes["b", "cagw"].thaw()
    # On a slow machine the old node may have gone on without its partner, which costs a reset.
    with contextlib.suppress(ConnectionResetError):
        client.write(digits, 3)
        assert client.get("digits") == 123 or client.expect(ca.ERROR).p2 == PUTFAIL


def test_a_first_write_goes_on_when_the_partner_that_it_waits_for_is_lost(pair):
    client = pair.connect()
    digits = client.open("digits.A")
    pair.await_protected()
    pair.processes["b", "cagw"].freeze()
    pair.await_protected(0)
    put = client.start_put(digits, 1)
    wait_until(lambda: sources(pair))
    pair.cut_power("b")
    assert client.answer(put).p1 == ca.NORMAL


def test_reads_keep_their_places_among_the_writes_that_wait(pair):
    client, x = writer(pair, "x")
    assert (client.put(x, 1), client.read(x).number) == (ca.NORMAL, 1)
    pair.network.iptables("ioc", "-I INPUT -p tcp -s 203.0.113.11 -j DROP")
    reads = []
    for value in (2, 3, 4):
        reads.append(client.request(ca.READ_NOTIFY, x))
        client.write(x, value)
    sync(client)
    pair.cut_power("a")
    assert [client.answer(each).number for each in reads] == [1, 2, 3]


def while_the_partner_restarts(pair, step):
    pair.processes["b", "cagw"].kill()
    pair.await_protected(0)
    result = step()
    pair.start("b", ["cagw"]).whole()
    return result


def test_a_put_callback_that_waits_when_its_circuit_is_protected_again_is_answered_once(pair):
    client, digits = writer(pair, "digits.A")
    pair.ioc.process.freeze()
    put = while_the_partner_restarts(pair, lambda: client.start_put(digits, 7))
    pair.await_protected()
    freeze(pair)
    pair.ioc.process.thaw()
    pair.cut_power("a")
    assert (client.answer(put).p1, client.get("digits")) == (ca.NORMAL, 7)
    assert_unharmed(pair, client)


def test_a_write_from_before_the_snapshot_that_the_ioc_lacks_is_an_error(pair):
    client, digits = writer(pair, "digits.A")
    assert client.put(digits, 1) == ca.NORMAL
    pair.network.iptables("ioc", "-I " + FROM_A.format(pair.hardware("a")))
    while_the_partner_restarts(pair, lambda: client.write(digits, 2))
    pair.await_status("a", lambda status: "are behind" in status.circuits.why_unprotected)
    pair.cut_power("a")
    with contextlib.suppress(ConnectionResetError):  # if the snapshot had not been taken yet
        assert client.expect(ca.ERROR).p2 == PUTFAIL
    assert pair.direct().get("digits") == 1


def test_a_put_callback_that_waited_through_a_move_survives_a_later_crash(pair):
    client, endless = writer(pair, "endless.A")
    pair.network.iptables("ioc", "-I " + FROM_A.format(pair.hardware("a")))
    client.start_put(endless, 7)
    sync(client)
    pair.order("a", "drain")
    pair.await_protected(node="b")
    assert pair.status("b").circuits.shared_writes == 0
    pair.network.iptables("ioc", "-F INPUT")
    pair.cut_power("b")
    assert client.get("endless.A") == 7
    assert ca.WRITE_NOTIFY not in [each.command for each in client.inbox]


def test_a_drain_waits_for_the_last_write_of_a_client_that_has_left(pair):
    client, digits = writer(pair, "digits.A")
    assert client.put(digits, 1) == ca.NORMAL
    pair.network.iptables("ioc", "-I " + FROM_A.format(pair.hardware("a")))
    client.write(digits, 2)
    client.close()
    drain = pair.site.start(
        "drain", [command("rmtctl"), "--config", pair.path, "--node", "a", "drain"]
    )
    pair.await_status("a", lambda status: status.drained)
    pair.network.iptables("ioc", "-F INPUT")
    drain.wait_for("circuits moved")
    assert pair.direct().get("digits") == 12


def test_a_channel_that_only_the_nodes_own_addresses_may_write_works_before_and_after_a_move(
    site, network
):
    access = """HAG(nodes) {"203.0.113.11", "203.0.113.12"}
        ASG(DEFAULT) { RULE(1, WRITE) }
        ASG(tight) { RULE(1, READ) RULE(1, WRITE) { HAG(nodes) } }"""
    database = RECORDS + 'record(ao, "tight") { field(ASG, "tight") }'
    pair = FloatingPair(site, network, database, access=access, ioc_service=True)
    for line in ("var asCheckClientIP 1", "asInit"):
        pair.ioc.shell(line)
    client, tight = writer(pair.start().whole(), "tight")
    assert client.put(tight, 1) == ca.NORMAL
    pair.await_alarm("a", "it grants less access")
    pair.order("a", "drain")
    assert client.put(tight, 2) == ca.NORMAL
    pair.await_status("b", lambda status: status.circuits.shared_writes)
    assert "1 writes so far have had no write circuit" in pair.order("b", "status")


def test_a_partner_without_the_addresses_is_given_no_write_circuit(site, network):
    pair = FloatingPair(site, network, RECORDS, ioc_service=True).start("a")
    other = site.write("other.toml", re.sub("ioc_service.*", "", pair.path.read_text()))
    client, x = writer(pair.start("b", path=other).whole(), "x")
    assert (client.put(x, 1), sources(pair)) == (ca.NORMAL, [])
