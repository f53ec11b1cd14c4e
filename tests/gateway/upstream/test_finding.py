"""Name servers, tunnels, late IOCs and the repeater: how PVs are found in an untidy network."""

import contextlib
import socket
import sys
import threading
from types import SimpleNamespace

import pytest

from cagw.ca import wire
from cagw.gateway.upstream import registrations
from cagw.gateway.upstream.missed_names import MissedNames
from cagw.gateway.upstream.search_queue import SearchQueue
from rig import client as ca
from rig.name_service import NameService
from rig.processes import wait_until
from rig.records import DATABASE
from rig.scripted import ScriptedServer, Wiretap

NOBODY = SimpleNamespace(port=9)


class Tunnel:
    """Forwards a TCP port, as ssh -L does."""

    def __init__(self, port, target):
        self.port, self.circuits = port, 0
        self._listener = socket.create_server(("127.0.0.1", port))
        threading.Thread(target=self._accept, args=(target,), daemon=True).start()

    def _accept(self, target):
        with contextlib.suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(target)
                self.circuits += 1
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with source, contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def with_name_server(site, server):
    variables = {"EPICS_CA_NAME_SERVERS": f"127.0.0.1:{server.port}"}
    return site.gateway(NOBODY, variables=variables)


def test_a_portable_server_can_be_a_name_server(site, pcas):
    assert site.connect(with_name_server(site, pcas)).get("pcas:x") == 5


def test_an_ioc_is_reached_through_a_forwarded_port(site, ioc):
    tunnel = site.keep(Tunnel(site.port(), ioc.address))
    client = site.connect(with_name_server(site, tunnel))
    assert (client.get("ao"), client.open("image").count) == (3.25, 250_000)
    assert tunnel.circuits == len(ioc.circuits()) == 2


def test_a_name_server_can_name_another_server(site, ioc):
    def respond(message):
        if message.command == ca.SEARCH:
            return ca.pack(ca.SEARCH, ioc.port, 0, 0x7F000001, message.p2)
        return ca.pack(ca.VERSION, 0, 13) if message.command == ca.VERSION else None

    server = site.keep(ScriptedServer(site.port(), 13, respond))
    assert site.connect(with_name_server(site, server)).get("ao") == 3.25


def test_a_server_too_old_for_searches_over_tcp_gets_none(site):
    server = site.keep(ScriptedServer(site.port(), 11))
    assert site.connect(with_name_server(site, server)).try_open("x") is None
    commands = {each.command for each in server.received}
    assert (ca.ECHO in commands, ca.SEARCH in commands) == (True, False)


@pytest.mark.parametrize(
    ("address", "port", "version", "server"),
    [
        (0x0A000001, 7, 13, ("10.0.0.1", 7)),
        (0xFFFFFFFF, 7, 13, ("sender", 7)),
        (0x0A000001, 0, 13, ("10.0.0.1", 5064)),
        (0x0A000001, 7, 7, ("sender", 7)),
        (0x0A000001, 7, 4, ("sender", 5064)),
        (0x0A000001, 7, 0, ("sender", 5064)),
    ],
)
def test_a_search_reply_is_read_by_its_servers_version(address, port, version, server):
    assert wire.named_server(address, port, version, ("sender", 5064)) == server


@pytest.mark.parametrize("chained", [False, True])
def test_an_ioc_that_boots_after_its_names_are_forgotten_causes_an_anomaly(site, chained):
    flags, port = ["-connect_timeout", 0.1, "-dead_timeout", 0.1], site.port()
    # Once a gateway's beacons have slowed down, the next quick ones are an anomaly.
    variables = {"EPICS_CAS_BEACON_PERIOD": 1000}
    gateways = [SimpleNamespace(port=port)]
    wiretap = site.keep(Wiretap(site.port()))
    for beacon_port in [site.repeater_port] * chained + [wiretap.port]:
        variables["EPICS_CAS_BEACON_PORT"] = beacon_port
        gateways.append(site.gateway(gateways[-1], flags=flags, variables=variables))
    site.searcher(gateways[-1]).send("x")
    wait_until(lambda: len(wiretap.datagrams) >= 8)
    watchers = [site.connect(each) for each in gateways[1:]]
    wait_until(lambda: not any(each.get("gw:pvtotal") for each in watchers))
    site.ioc(DATABASE, port=port)
    # Doubling from 20 ms, the fourteenth would be minutes away.
    wait_until(lambda: len(wiretap.datagrams) >= 14)


def test_forgotten_names_do_not_hold_up_the_searches_for_a_rebooted_iocs_pvs():
    missed = MissedNames(queue := SearchQueue(300, 5000))
    for number in range(1, 1000):
        missed.add(b"missed%d" % number, number, 0, 1000)
    queue.resume(1000, b"lost", 0)
    list(missed.search_again())
    assert "lost" in [each.text for each in ca.unpack_all(*queue.take(1, 1, 1000))]


def test_an_iocs_name_is_looked_up_again_when_its_circuit_is_lost(site, network):
    def ioc_at(address):
        dns.hosts["ioc7"] = address
        variables = {"EPICS_CAS_INTF_ADDR_LIST": address}
        return site.ioc(DATABASE, port=5064, variables=variables, netns=dns.netns)

    dns = NameService(site, network)
    old = ioc_at("127.0.0.2")
    flags = "-sip", "127.0.0.1", "-sport", 6064, "-cip", "ioc7"
    dns.cagw(*flags, period=3600).wait_for("listening on")
    client = dns.connect(("127.0.0.1", 6064))
    client.open("x")
    ioc_at("127.0.0.3")
    old.process.kill()
    client.expect(ca.SERVER_DISCONN)
    assert wait_until(lambda: dns.connect(("127.0.0.1", 6064)).try_open("x"))


REAL_REPEATER = """
import ctypes, epicscorelibs.path as path
ctypes.CDLL(path.get_lib("Com"), mode=ctypes.RTLD_GLOBAL)
ctypes.CDLL(path.get_lib("ca")).caRepeaterThread(None)
"""


def register(site):
    sock = site.keep(socket.socket(type=socket.SOCK_DGRAM))
    sock.settimeout(0.1)

    def is_confirmed():
        sock.sendto(b"", ("127.0.0.1", site.repeater_port))
        with contextlib.suppress(TimeoutError):
            return ca.unpack_all(sock.recv(100))[0].command == ca.REPEATER_CONFIRM

    wait_until(is_confirmed)
    sock.settimeout(20)
    return sock


@pytest.mark.parametrize("has_successor", [False, True])
def test_the_clients_of_the_repeater_get_beacons_after_its_restart(site, has_successor):
    gateway = site.gateway(NOBODY)
    loyal, gone = register(site), register(site)
    kept, port = site.folder / f".gateway.repeater.{site.repeater_port}", gone.getsockname()[1]
    wait_until(lambda: kept.exists() and f" {port} " in kept.read_text())
    gateway.process.kill()
    gone.close()
    stranger = site.keep(socket.socket(type=socket.SOCK_DGRAM))
    stranger.bind(("0.0.0.0", port))
    if has_successor:
        site.start("repeater", [sys.executable, "-c", REAL_REPEATER])
        register(site)
    site.gateway(NOBODY)
    newcomer = site.ioc(DATABASE)
    for _ in range(2):
        wait_until(lambda: ca.unpack_all(loyal.recv(100))[0].count == newcomer.port)
    with pytest.raises(BlockingIOError):
        stranger.recv(100, socket.MSG_DONTWAIT)


@pytest.mark.parametrize("damaged", [b"127.0.\xff.1", b"127.0.\0.1", b"127.0..1", b"localhost"])
def test_a_damaged_address_in_the_repeaters_file_is_left_out(site, damaged):
    sock, path = site.keep(socket.socket(type=socket.SOCK_DGRAM)), site.folder / "clients"
    sock.bind(("127.0.0.1", 0))
    registrations.save(path, [sock.getsockname()])
    sound = path.read_bytes()
    path.write_bytes(sound.replace(b"127.0.0.1", damaged) + sound)
    assert registrations.load(path) == {sock.getsockname()}


def test_every_pv_of_a_large_ioc_is_found_again_after_its_reboot(site):
    names = [f"pv{number}" for number in range(4200)]
    database = "\n".join(f'record(ao, "{name}") {{}}' for name in names)
    ioc = site.ioc(database)
    gateway = site.gateway(ioc)
    client = site.connect(gateway)
    for cid, name in enumerate(names, 1000):
        client.send(ca.CREATE_CHAN, 0, 0, cid, 13, name.encode() + b"\0")
    watcher = site.connect(gateway)
    wait_until(lambda: watcher.get("gw:connected") == len(names))
    ioc.process.kill()
    wait_until(lambda: watcher.get("gw:connected") == 0)
    site.ioc(database, port=ioc.port)
    wait_until(lambda: watcher.get("gw:connected") == len(names))
