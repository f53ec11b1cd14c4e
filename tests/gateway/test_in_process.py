"""What only a look inside the worker can show."""

import ast
import dataclasses
import gc
import math

import pytest
import trio

from cagw.ca.environment import Environment
from cagw.gateway.pair.circuits.circuit_state import may_be_copied, state_of
from cagw.gateway.setup.options import Options
from cagw.gateway.setup.settings import settle
from cagw.gateway.upstream.pv import PvState
from cagw.gateway.worker import serve
from cagw.policy.access_file import parse_access_file
from cagw.policy.engine import Policy
from cagw.policy.pvlist import parse_pvlist
from rig import client as ca
from rig.processes import wait_until


@pytest.fixture
async def inside(site, ioc, nursery):
    port = site.port()
    options = Options(sip="127.0.0.1", sport=port, cip=f"127.0.0.1:{ioc.port}")
    send, receive = trio.open_memory_channel(1)

    async def own(worker):
        await send.send(worker)
        await trio.sleep_forever()

    nursery.start_soon(serve, settle(options, Environment(site.environment)), own)
    worker = await receive.receive()
    return worker, site.connect(("127.0.0.1", port))


def plain(value):
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


async def test_the_state_of_a_circuit_is_plain_data(inside):
    worker, client = inside

    def act():
        pv = client.open("endless.A")
        number, put = client.subscribe(pv), client.start_put(pv, 2)
        client.sock.sendall(
            ca.pack(ca.EVENTS_OFF) + ca.pack(ca.READ_NOTIFY, 6, 1, pv.sid, 1) + b"\0\x17"
        )
        client.answer(1)
        return pv, number, put

    pv, number, put = await trio.to_thread.run_sync(act)
    (circuit,) = worker.clients.circuits
    state = ast.literal_eval(repr(plain(dataclasses.asdict(state_of(circuit)))))
    assert (state["user"], state["host"], state["events_on"]) == (b"alice", b"desk", False)
    assert circuit.unparsed_input() == b"\0\x17"
    header = [ca.WRITE_NOTIFY, 8, ca.DOUBLE, 1, pv.sid, put]
    assert state["channels"] == {
        pv.sid: {
            "name": b"endless.A",
            "cid": pv.cid,
            "rights": 3,
            "dtype": ca.DOUBLE,
            "elements": 1,
            "subscriptions": {number: [ca.DOUBLE, 1, ca.VALUE | ca.ALARM]},
            "requests": [header],
        }
    }


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("cagw.gateway.downstream.clients.PUT_CALLBACK_PATIENCE", 0.1)


async def test_a_put_callback_that_never_ends_gives_way_as_at_an_ioc(impatient, inside):
    _, client = inside

    def act():
        pv = client.open("endless.A")
        puts = [client.start_put(pv, n) for n in range(2)]
        return client.answer(puts[0]).p1, client.get("ao")

    assert await trio.to_thread.run_sync(act) == (362, 3.25)


async def test_what_lasts_leaves_no_cycle_behind_for_the_collector(site, ioc, inside):
    worker, client = inside

    def act():
        other = site.connect(client.sock.getpeername())
        for each in (client, other):
            for name in ("x", "image", "endless.A", 'x.{"dec":{"n":2}}'):
                pv = each.open(name)
                each.answer(each.subscribe(pv))
                each.read(pv)
                each.start_put(pv, 1)
            each.echo()
            each.send(ca.EVENTS_OFF)
        site.searcher(client.sock.getpeername()).send("nothing")
        other.close()
        wait_until(lambda: len(worker.clients.circuits) == 1)
        ioc.process.kill()
        client.expect(ca.SERVER_DISCONN)
        client.close()
        wait_until(lambda: not worker.clients.circuits)

    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        await trio.to_thread.run_sync(act)
        await worker._pump.complete(worker._table.sweep(math.inf))
        gc.collect()
        kinds = {type(each) for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert {kind for kind in kinds if kind.__module__.startswith("cagw")} == set()
    assert worker._table.count(*PvState) == 0


async def test_a_request_obeys_a_new_policy_before_the_review_has_reached_its_channel(inside):
    worker, client = inside
    x, ao = await trio.to_thread.run_sync(lambda: (client.open("x"), client.open("ao")))
    guard = worker.guard
    guard.is_reviewing = True  # as if it were still busy with other clients
    access = parse_access_file("ASG(DEFAULT) { RULE(1, WRITE) } ASG(RO) { RULE(1, READ) }", "f")
    guard.enforce(Policy(parse_pvlist("x DENY\nao ALLOW RO", "f"), access), lambda dropped: None)

    def act():
        client.start_put(x, 1)
        return client.expect(ca.SERVER_DISCONN).p1, client.put(ao, 1), client.read(ao).number

    assert await trio.to_thread.run_sync(act) == (x.cid, 376, 3.25)


async def test_a_circuit_in_the_middle_of_a_skipped_write_is_not_copied(inside):
    worker, client = inside
    await trio.to_thread.run_sync(client.echo)
    (circuit,) = worker.clients.circuits

    def act():
        client.clear(gone := client.open("image"))
        client.echo()
        boundary = circuit.consumed
        client.send(ca.WRITE, ca.DOUBLE, 5000, gone.sid, 1, bytes(800), size=40_000)
        wait_until(lambda: trio.from_thread.run_sync(lambda: circuit.is_skipping))
        assert (circuit.consumed, may_be_copied(circuit)) == (boundary, False)
        client.sock.sendall(bytes(39_200))
        client.echo()

    await trio.to_thread.run_sync(act)
    assert (circuit.consumed, may_be_copied(circuit)) == (circuit.received, True)
