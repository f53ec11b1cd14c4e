import random
import struct

import pytest

from rig import client as ca
from rig.wording import can_say

BAD = {
    "an unknown command": (lambda sid: ca.pack(99), "99 is not a command"),
    "a command of servers": (lambda sid: ca.pack(ca.ACCESS_RIGHTS), "22 is not a command"),
    "text": (lambda sid: b"GET / HTTP/1.1\r\nHost: gateway\r\n\r\n", "over the limit"),
    "a read of a bad type": (lambda sid: ca.pack(ca.READ_NOTIFY, 39, 1, sid), "not a DBR type"),
    "a write of a bad type": (lambda sid: ca.pack(ca.WRITE, 99, 1, sid, 0, bytes(8)), "DBR type"),
    "a subscription of a bad type": (
        lambda sid: ca.pack(ca.EVENT_ADD, 200, 1, sid, 1, ca.mask_payload(1)),
        "not a DBR type",
    ),
    "an empty mask": (lambda sid: ca.pack(ca.EVENT_ADD, 6, 1, sid, 1, bytes(16)), "event mask"),
    "a wide mask": (
        lambda sid: ca.pack(ca.EVENT_ADD, 6, 1, sid, 1, ca.mask_payload(256)),
        "event mask",
    ),
    "no mask": (lambda sid: ca.pack(ca.EVENT_ADD, 6, 1, sid, 1), "not 16"),
    "an unknown channel": (lambda sid: ca.pack(ca.READ_NOTIFY, 6, 1, sid + 7), "unknown channel"),
    "a short write": (lambda sid: ca.pack(ca.WRITE, 6, 5, sid, 0, bytes(8)), "needs 40 bytes"),
    "a misaligned size": (lambda sid: ca.pack(ca.WRITE, 6, 1, sid, 0, bytes(16), size=9), "of 8"),
    "a write of 4 GB": (
        lambda sid: ca.pack(ca.WRITE, 6, 2**29 - 1, sid, size=2**32 - 8),
        "over the limit",
    ),
    "a write larger than its PV": (
        lambda sid: ca.pack(ca.WRITE, 6, 10**6, sid, size=8 * 10**6),
        "over the limit",
    ),
    "a name of 1 MB": (lambda sid: ca.pack(ca.CREATE_CHAN, 0, 0, 5, 13, size=2**20), "the limit"),
    "a long user name": (lambda sid: ca.pack(ca.CLIENT_NAME, payload=b"u" * 600), "over 511"),
    "an ancient version": (lambda sid: ca.pack(ca.VERSION, 0, 2), "4.2 is older"),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_message_closes_only_its_senders_circuit_with_one_log_line(
    site, gateway, client, fault
):
    message, cause = BAD[fault]
    pv = client.open("x")
    number = client.subscribe(pv)
    client.answer(number)
    sender = site.connect(gateway)
    sid = sender.open("x").sid
    before = gateway.process.log
    sender.sock.sendall(message(sid))
    assert sender.is_closed_by_peer()
    assert client.put(pv, 4) == ca.NORMAL
    assert client.answer(number).number == 4
    gateway.process.wait_for("closing its circuit")
    (line,) = [
        each for each in gateway.process.log[len(before) :].splitlines() if "INFO" not in each
    ]
    assert f"client 127.0.0.1:{sender.sock.getsockname()[1]}" in line
    assert cause in line


def test_what_a_client_calls_itself_cannot_forge_a_log_line(site, gateway):
    sender = site.connect(gateway, user="eve\n2026-01-01 cagw ERROR \x1b[31m %s")
    sender.send(99)
    gateway.process.wait_for("closing its circuit")
    (line,) = gateway.process.lines_with("2026-01-01")
    assert r"eve\n2026-01-01 cagw ERROR \x1b[31m %s" in line


def test_a_count_far_beyond_the_pv_is_refused_without_asking_the_ioc(client):
    pv = client.open("x")
    assert client.read(pv, count=10**8)[::4] == (ca.ERROR, 176)
    assert client.read(pv).p1 == ca.NORMAL


def test_a_message_that_comes_a_byte_at_a_time_is_understood(site, gateway, client):
    pv, other = client.open("x"), site.connect(gateway)
    for byte in struct.pack(
        ">HHHHIIII", ca.WRITE, 0xFFFF, ca.DOUBLE, 0, pv.sid, 1, 8, 1
    ) + ca.doubles(6):
        client.sock.sendall(bytes([byte]))
        other.echo()
    assert client.read(pv).number == 6


def test_no_request_makes_the_ioc_drop_the_shared_circuit(site, gateway, client):
    names = ["x", "array", "string", "enum", "empty", "image", "gw:active", 'x.{"dec":{"n":2}}']
    witnesses = [client.open(name) for name in names]
    choose = random.Random(1).choice
    for _ in range(150):
        sender = site.connect(gateway)
        sids = [sender.open(name).sid for name in names]
        requests = []
        for _ in range(20):
            command = choose([1, 1, 2, 3, 4, 4, 8, 9, 10, 12, 15, 15, 19, 19, 23])
            dtype, count = choose(range(39)), choose([0, 0, 1, 1, 2, 9, 400])
            payload = bytes(choose(range(256)) for _ in range(choose([8, 48, 440, 880, 880, 880])))
            if command == ca.EVENT_ADD:
                payload = ca.mask_payload(choose([1, 2, 4, 8, 255]))
            if command in (ca.WRITE, ca.WRITE_NOTIFY):
                count = min(count, 9)
            requests.append(ca.pack(command, dtype, count, choose(sids), choose(range(4)), payload))
        sender.sock.sendall(b"".join(requests) + ca.pack(99))
        assert sender.is_closed_by_peer()
        sender.close()
    assert [client.read(each, ca.STRING).command for each in witnesses] == [ca.READ_NOTIFY] * 8
    assert gateway.process.lines_with(can_say("circuit lost")) == []


def test_a_bad_datagram_is_logged_and_the_next_search_is_answered(site, gateway):
    searcher = site.searcher(gateway)
    for junk in (b"", b"abc", ca.pack(ca.SEARCH, 5, 13, 1, 1, size=64), ca.pack(ca.SEARCH)):
        searcher.sock.sendto(junk, gateway.address)
    assert searcher.find("x").server == gateway.address
    gateway.process.wait_for("ends inside a header")
    gateway.process.wait_for("ends inside a payload")
