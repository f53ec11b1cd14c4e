"""The arbiter's lease in a real etcd."""

import base64
import json
import socket

import pytest
import trio

from cagw import config
from cagw.errors import UserError
from cagw.rmt.daemon.etcd import Etcd, EtcdError
from rig.etcd import EtcdServer, make_certificate
from rig.pair import Pair


@pytest.fixture(autouse=True)
def _tools(needs):
    needs("etcd", "openssl")


def client(site, node, *endpoints, **keys):
    keys = {"endpoints": endpoints, "timeout_ms": 10_000, "ttl": 600} | keys
    table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
    return Etcd(config.load(Pair(site, "127.0.0.1", tables=f"[arbiter]\n{table}").path, node))


async def test_one_node_has_the_lease_until_it_releases_it_or_lets_it_expire(site):
    url = EtcdServer(site).plain
    a, b, restarted = (client(site, node, url, key="/pair") for node in "aba")
    await a.check_writing()
    assert [await a.holder(), await a.claim(), await b.claim()] == ["", "a", "a"]
    await b.release()
    assert [await b.holder(), await a.claim(), await restarted.claim()] == ["a", "a", "a"]
    await a.release()
    assert await b.holder() == ""
    brief = client(site, "b", url, key="/pair")
    brief._ttl = 3
    assert await brief.claim() == "b"
    with trio.fail_after(60):
        while await a.claim() != "a":  # noqa: ASYNC110
            await trio.sleep(0.2)


async def test_of_two_claims_at_once_exactly_one_wins(site):
    url = EtcdServer(site).plain
    nodes = {node: client(site, node, url, key="/pair") for node in "ab"}
    told = {}

    async def claim(node):
        told[node] = await nodes[node].claim()

    for _ in range(5):
        async with trio.open_nursery() as nursery:
            for node in nodes:
                nursery.start_soon(claim, node)
        assert told["a"] == told["b"] != ""
        await nodes[told["a"]].release()


async def test_members_that_are_down_or_hung_are_passed_over(site):
    with socket.create_server(("127.0.0.1", 0)) as hung:
        others = [f"http://127.0.0.1:{port}" for port in (site.port(), hung.getsockname()[1])]
        assert await client(site, "a", *others, EtcdServer(site).plain).claim() == "a"
        with pytest.raises(EtcdError) as caught:
            await client(site, "a", *others, timeout_ms=1000).claim()
    assert f"{others[1]}: no answer within 1 s" in str(caught.value)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"SSH-2.0\r\n", "is not HTTP"),
        (b"HTTP/1.0 200 OK\r\n\r\n<html>", "is not etcd's"),
        (b"HTTP/1.0 200 OK\r\n\r\n{}", "is not etcd's"),
        (b"HTTP/1.0 200 OK\r\n\r\n" + b"[" * 9000, "is not etcd's"),
        (b'HTTP/1.0 200 OK\r\n\r\n{"header": {}, "kvs": [7]}', "is not etcd's"),
        (b"HTTP/1.0 404 No\r\n\r\nnot\nhere", "HTTP 404: not here"),
    ],
    ids=range(6),
)
async def test_another_kind_of_server_is_never_taken_for_a_free_lease(site, nursery, answer, words):
    async def serve(stream):
        request = b""
        while not request.endswith(b"}"):
            request += await stream.receive_some()
        await stream.send_all(answer)

    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(trio.serve_listeners, serve, [listener])
    with pytest.raises(EtcdError, match=words):
        await client(site, "a", f"http://127.0.0.1:{listener.socket.getsockname()[1]}").holder()


async def test_tls_and_a_password_are_checked_and_a_lost_token_is_replaced(site):
    etcd = EtcdServer(site, is_secure=True)
    for user in ("root", "cagw"):
        etcd.call("auth/user/add", name=user, password="secret")
        etcd.call("auth/role/add", name=user)
        etcd.call("auth/user/grant", user=user, role=user)
    right = {"permType": "READWRITE", "key": base64.b64encode(b"/pair").decode()}
    etcd.call("auth/role/grant", name="cagw", perm=right)
    etcd.call("auth/enable")
    (site.folder / "right").write_text("secret\n")
    (site.folder / "wrong").write_text("guess\n")
    make_certificate(site, "other", "127.0.0.1")
    keys = {"key": "/pair", "ca_file": "etcd.pem", "user": "cagw", "password_file": "right"}
    a = client(site, "a", etcd.secure, **keys, cert_file="other.pem", key_file="other.key")
    assert await a.claim() == "a"
    a._token = "expired.1"
    assert await a.claim() == "a"
    for change, words in [
        ({"ca_file": "other.pem"}, "TLS failed: self.signed certificate"),
        ({"password_file": "wrong"}, "invalid user ID or password"),
        ({"key": "/other"}, "permission denied"),
    ]:
        with pytest.raises(EtcdError, match=words):
            await client(site, "a", etcd.secure, **keys | change).check_writing()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"endpoints": ["192.0.2.5:2379"]}, r"arbiter.endpoints\[0\]: .* is not a member of etcd"),
        ({"endpoints": ["http://etcd"]}, "is not a member of etcd"),
        ({"endpoints": ["http://a..b:1"]}, "is not a member of etcd"),
        ({"endpoints": []}, "arbiter.endpoints: it is empty"),
        ({"user": "cagw"}, "user needs password_file"),
        ({"endpoints": ["http://etcd:1"], "ca_file": "x"}, "certificates are for TLS"),
        ({"ttl": 5}, "at least twice timeout_ms"),
        ({"user": "cagw", "password_file": "none"}, "arbiter.password_file: cannot read"),
        ({"ca_file": "none"}, "arbiter.ca_file: No such file"),
        ({"cert_file": "pair.toml"}, "arbiter.cert_file: not valid PEM"),
    ],
)
def test_a_wrong_table_is_named(site, keys, words):
    with pytest.raises(UserError, match=words):
        client(site, "a", "https://127.0.0.1:1", **keys)
