import os
import re
import signal
import socket

import pytest

from cagw.system.logs import MAX_WAITING_LINES
from rig import client as ca
from rig.processes import command, wait_until

PVLIST = ".* ALLOW\ny ALLOW QUIET\nao ALLOW READONLY\nalias ALIAS x"
ACCESS = """ASG(DEFAULT) { RULE(1,WRITE,TRAPWRITE) }
ASG(QUIET) { RULE(1,WRITE) } ASG(READONLY) { RULE(1,READ,TRAPWRITE) }"""


def trapping(site, ioc, *flags):
    return site.guarded(ioc, pvlist=PVLIST, access=ACCESS, flags=flags)


def entries(path, count):
    lines = wait_until(
        lambda: path.exists() and len(got := path.read_text().splitlines()) >= count and got
    )
    assert all(re.match(r"[A-Z][a-z]{2} \d\d \d\d:\d\d:\d\d ", line) for line in lines)
    return [line[16:] for line in lines]


def test_trapped_writes_are_logged_with_new_and_old_values(site, ioc):
    client = site.connect(trapping(site, ioc, "-putlog", "puts"))
    client.put(client.open("y"), 1)
    client.put(client.open("ao"), 1)
    x = client.open("alias")
    client.write(x, 1.5)
    client.answer(client.request(ca.WRITE_NOTIFY, x, ca.STRING, 1, b"0.1\0"))
    client.request(ca.WRITE, client.open("enum"), ca.STRING, 1, b"Run\0")
    client.write(client.open("array"), 7, 8)
    client.request(ca.WRITE, client.open("x.DESC$"), ca.CHAR, 5, b'a"\nb\0')
    client.put(client.open("image"), *range(250_000))
    assert entries(site.folder / "puts", 6) == [
        "alice@desk x 1.5 old=0",
        "alice@desk x 0.1 old=1.5",
        'alice@desk enum "Run" old="Standby"',
        "alice@desk array [7,8] old=[1.5,-2,300000,4,5]",
        r'alice@desk x.DESC$ "a\"\nb" old=""',
        "alice@desk image [0,1,2,3,4,5,6,7,8,9,...] old=[0,0,0,0,0,0,0,0,0,0,...]",
    ]


def test_a_name_cannot_forge_a_line_and_a_write_to_a_hung_ioc_is_logged(site, ioc):
    client = site.connect(trapping(site, ioc, "-putlog", "puts"), user="eve x\nJan", host="")
    x = client.open("x")
    ioc.process.freeze()
    client.write(x, 1)
    client.close()
    assert entries(site.folder / "puts", 1) == [r"eve\x20x\x0aJan@Unknown x 1 old=?"]


def test_sighup_reopens_both_logs(site, ioc):
    port = site.port()
    (site.folder / "gateway.access").write_text(ACCESS)
    flags = ["-sip", "127.0.0.1", "-sport", port, "-cip", f"127.0.0.1:{ioc.port}"]
    process = site.start("cagw", [command("cagw"), *flags, "-log", "log", "-putlog", "puts"])
    log, puts = site.folder / "log", site.folder / "puts"
    wait_until(lambda: log.exists() and "listening on" in log.read_text())
    client = site.connect(("127.0.0.1", port))
    client.put(client.open("x"), 1)
    entries(puts, 1)
    log.rename(site.folder / "log.1")
    puts.rename(site.folder / "puts.1")
    process.signal(signal.SIGHUP)
    wait_until(lambda: log.exists() and "logs reopened" in log.read_text())
    client.put(client.open("x"), 2)
    assert entries(puts, 1) == ["alice@desk x 2 old=1"]
    assert process.log == ""


def test_a_log_server_gets_caputlog_lines_also_after_it_restarts(site, ioc):
    port = site.port()
    client = site.connect(trapping(site, ioc, "-caputlog", f"localhost:{port}"))
    for new, old in [(1, 0), (2, 1)]:
        client.put(client.open("x"), new)
        with socket.create_server(("127.0.0.1", port)) as server:
            server.settimeout(20)
            with server.accept()[0] as sock, sock.makefile() as stream:
                pattern = (
                    rf"\d\d-[A-Z][a-z]{{2}}-\d\d \d\d:\d\d:\d\d desk alice x new={new} old={old}\n"
                )
                assert re.fullmatch(pattern, stream.readline())


def test_a_log_server_that_only_listens_keeps_its_connection(site, ioc):
    server = site.keep(socket.create_server(("127.0.0.1", port := site.port())))
    server.settimeout(20)
    client = site.connect(trapping(site, ioc, "-caputlog", f"127.0.0.1:{port}"))
    client.put(x := client.open("x"), 1)
    with server.accept()[0] as sock, sock.makefile() as stream:
        sock.shutdown(socket.SHUT_WR)  # as iocLogServer does
        for value in (1, 2, 3):
            assert f"new={value} " in stream.readline()
            client.put(x, value + 1)


def test_a_line_for_a_log_server_fits_its_buffer_and_the_file_gets_all_of_it(site, ioc):
    server = site.keep(socket.create_server(("127.0.0.1", port := site.port())))
    server.settimeout(20)
    gateway = trapping(site, ioc, "-caputlog", f"127.0.0.1:{port}", "-putlog", "puts")
    client = site.connect(gateway, user=" " * 400)
    client.request(ca.WRITE, client.open("x.DESC$"), ca.CHAR, 3, b"hi\0")
    with server.accept()[0] as sock, sock.makefile() as stream:
        line = stream.readline()
    assert 1000 < len(line) <= 1024
    assert line.endswith('\\x20... x.DESC$ new="hi" old=""\n')
    assert entries(site.folder / "puts", 1) == ["\\x20" * 400 + '@desk x.DESC$ "hi" old=""']


@pytest.mark.parametrize("stalled", ["disk", "server"])
def test_a_stalled_log_never_stalls_the_relay_and_dropped_lines_are_counted(site, ioc, stalled):
    if stalled == "disk":
        os.mkfifo(site.folder / "puts")
        flags = ("-putlog", "puts")
    else:
        flags = ("-caputlog", f"127.0.0.1:{site.port()}")
    client = site.connect(trapping(site, ioc, *flags))
    pv, writes = client.open("sum:in"), MAX_WAITING_LINES + 500
    for _ in range(writes):
        client.write(pv, 1)
    assert client.get("sum") == writes
    assert client.get("gw:putLogDropped") == 500
