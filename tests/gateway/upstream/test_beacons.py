import socket
import sys

import pytest
import trio

from cagw.ca.addresses import Address
from cagw.gateway.downstream.beacon_sender import BeaconSender
from rig import client as ca
from rig.processes import wait_until
from rig.records import DATABASE
from rig.scripted import Wiretap

REAL_REPEATER = """
import ctypes, epicscorelibs.path as path
ctypes.CDLL(path.get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
ctypes.CDLL(path.get_lib("ca")).caRepeaterThread(None)
"""


def is_taken(port):
    with open("/proc/net/udp") as table:  # noqa: PTH123
        return f":{port:04X} " in table.read()


class Recorder:
    def __init__(self):
        self.times = []

    def send(self, datagram):
        self.times.append(round(trio.current_time(), 2))


async def beacon_times(announcements, until):
    sender, recorder = BeaconSender(period=15, inhibit=300), Recorder()
    sender.add(Address("127.0.0.1", 5064), recorder)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(sender.run)
        for when, urgent in announcements:
            await trio.sleep_until(when)
            sender.announce(urgent)
        await trio.sleep_until(until)
        nursery.cancel_scope.cancel()
    return recorder.times


def anomalies(times):
    return [when for when in times if round(when + 0.02, 2) in times]


async def test_beacons_start_fast_and_slow_to_the_period(autojump_clock):
    times = await beacon_times([], until=60)
    assert times[:4] == [0, 0.02, 0.06, 0.14]
    assert times[-1] - times[-2] == pytest.approx(15)


async def test_an_anomaly_within_reconnect_inhibit_waits_and_an_urgent_one_does_not(autojump_clock):
    times = await beacon_times([(100, False), (150, False), (160, False), (450, True)], until=900)
    assert anomalies(times) == [0, 100, 400, 450]


def test_beacons_name_the_server_and_quicken_when_a_pv_returns(site, ioc):
    wiretap = site.keep(Wiretap(site.port()))
    variables = {"EPICS_CAS_BEACON_PORT": wiretap.port, "EPICS_CAS_BEACON_PERIOD": 1000}
    gateway = site.gateway(ioc, variables=variables)
    site.connect(gateway).open("x")
    wait_until(lambda: len(wiretap.datagrams) >= 7)
    first = [message[1:5] for _, message in wiretap.messages(ca.BEACON)[:7]]
    assert first == [(13, gateway.port, number, 0x7F000001) for number in range(7)]
    ioc.process.kill()
    ioc.start()
    # Doubling from 20 ms, the fourteenth would be minutes away.
    wait_until(lambda: len(wiretap.datagrams) >= 14)


def test_without_a_list_of_their_own_beacons_go_where_searches_do(site):
    wiretap, port = site.keep(Wiretap(site.port())), site.port()
    variables = {
        "EPICS_CA_ADDR_LIST": "127.0.0.1",
        "EPICS_CAS_BEACON_ADDR_LIST": None,
        "EPICS_CAS_BEACON_PORT": wiretap.port,
    }
    site.cagw("-sip", "127.0.0.1", "-sport", port, variables=variables)
    assert wait_until(lambda: wiretap.messages(ca.BEACON))[0][1].count == port


@pytest.mark.parametrize("repeater", ["absent", "running", "gone"])
def test_the_beacon_of_a_new_ioc_restarts_the_searches(site, repeater):
    if repeater != "absent":
        process = site.start("repeater", [sys.executable, "-c", REAL_REPEATER])
        wait_until(lambda: is_taken(site.repeater_port))
    wiretap = site.keep(Wiretap(site.port()))
    gateway = site.gateway(wiretap)
    if repeater == "gone":
        process.kill()
    site.searcher(gateway).send("missing")
    wait_until(lambda: len(wiretap.searches("missing")) >= 8 and is_taken(site.repeater_port))
    site.ioc(DATABASE)
    # Left to back off, the twelfth search would come after a minute.
    wait_until(lambda: len(wiretap.searches("missing")) >= 12)


def test_as_the_repeater_it_passes_beacons_on_to_other_clients(site, gateway):
    sock = site.keep(socket.socket(type=socket.SOCK_DGRAM))
    sock.settimeout(20)
    wait_until(lambda: is_taken(site.repeater_port))
    sock.sendto(b"", ("127.0.0.1", site.repeater_port))
    assert ca.unpack_all(sock.recv(100))[0].command == ca.REPEATER_CONFIRM
    newcomer = site.ioc(DATABASE)
    beacon = wait_until(
        lambda: (m := ca.unpack_all(sock.recv(100))[0]).count == newcomer.port and m
    )
    assert (beacon.command, beacon.p2) == (ca.BEACON, 0x7F000001)


def test_another_gateway_is_kept_out_of_the_repeaters_file_so_that_no_beacon_goes_round(
    site, gateway
):
    def register():
        sock = site.keep(socket.socket(type=socket.SOCK_DGRAM))
        sock.settimeout(20)
        sock.sendto(b"", ("127.0.0.1", site.repeater_port))
        assert ca.unpack_all(sock.recv(100))[0].command == ca.REPEATER_CONFIRM
        return sock.getsockname()[1]

    def registered():
        lines = kept.read_text().splitlines()[1:] if kept.exists() else []
        return {int(line.split()[1]) for line in lines}

    kept = site.folder / f".gateway.repeater.{site.repeater_port}"
    wait_until(lambda: is_taken(site.repeater_port))
    # It has registered by the time that it serves.
    assert site.connect(site.gateway(gateway)).get("ao") == 3.25
    client = register()
    wait_until(lambda: client in registered())
    assert registered() == {client}
