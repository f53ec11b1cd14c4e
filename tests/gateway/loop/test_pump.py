import contextlib
import math
import socket
import threading
import time
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from cagw.gateway.loop.pump import Pump
from cagw.gateway.setup.limits import Limits


def test_a_short_chore_is_over_when_it_has_been_given():
    pump, steps = Pump(Limits()), []
    pump.gradually(steps.append(step) for step in range(50))
    assert steps == list(range(50))
    pump.close()


def test_an_error_in_a_chore_does_not_reach_whoever_gave_it(caplog):
    pump = Pump(Limits())
    pump.gradually(1 / step for step in (1, 0))
    assert "ZeroDivisionError" in caplog.text
    pump.close()


async def test_sockets_and_other_chores_are_served_during_a_chore_without_end(nursery):
    pump, heard = Pump(Limits()), trio.Event()
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    pump.watch_datagrams(near, lambda datagram, sender: heard.set())
    nursery.start_soon(pump.run)
    await trio.sleep(0.01)
    pump.gradually(iter(lambda: None, "never"))
    steps = []
    await pump.complete(steps.append(step) for step in range(100_000))
    with far:
        far.send(b"x")
        await heard.wait()
    assert steps == list(range(100_000))


@pytest.mark.parametrize("news", ["a task", "a thread", "a timer"])
async def test_a_pump_that_waits_by_itself_lets_trio_run_when_it_has_work(
    nursery, monkeypatch, news
):
    def on_datagram(datagram, sender):
        if news == "a task":
            heard.send_nowait(datagram)
        elif news == "a thread":
            threading.Timer(0.01, token.run_sync_soon, [heard.send_nowait, datagram]).start()
        else:
            nursery.start_soon(tell_later, datagram)

    async def tell_later(datagram):
        await trio.sleep(0.01)
        heard.send_nowait(datagram)

    monkeypatch.setattr("cagw.gateway.loop.pump._QUIET_SECONDS", 1000)
    pump, (heard, hearing) = Pump(Limits()), trio.open_memory_channel(1)
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    pump.watch_datagrams(near, on_datagram)
    token = trio.lowlevel.current_trio_token()
    nursery.start_soon(pump.run)
    with far:
        for datagram in (b"1", b"2", b"3", b"4"):
            far.send(datagram)
            assert await hearing.receive() == datagram


async def test_a_pump_that_waits_by_itself_keeps_a_deadline_that_a_pass_has_set(
    nursery, monkeypatch
):
    monkeypatch.setattr("cagw.gateway.loop.pump._QUIET_SECONDS", 1000)
    pump = Pump(Limits())
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    pump.watch_datagrams(near, lambda datagram, sender: pump.cancel_within(scope, 0.01))
    nursery.start_soon(pump.run)
    with far:
        for _ in range(4):
            with trio.CancelScope() as scope:
                far.send(b"x")
                await trio.sleep_forever()
            assert scope.cancelled_caught


def test_updates_gather_only_while_they_keep_coming_and_until_other_input_comes():
    def on_update(_events):
        log.append(updates.recv(100))
        if len(log) == 1:
            threading.Timer(0.1, send_the_rest).start()

    def send_the_rest():
        for update in (b"2", b"3"):
            ioc.send(update)
            time.sleep(0.05)
        client.send(b"request")

    def on_request(_events):
        log.append(requests.recv(100))
        pump.is_interrupted = True

    pump, log = Pump(Limits(max_gather_us=10**9)), []
    (updates, ioc), (requests, client) = socket.socketpair(), socket.socketpair()
    pump.watch(updates, on_update, is_patient=True)
    pump.watch(requests, on_request)
    pump.served_at = time.monotonic()
    with ioc, client, contextlib.closing(pump):
        ioc.send(b"1")
        pump.make_passes(math.inf, 1000)
    assert (log[0], set(log[1:])) == (b"1", {b"23", b"request"})


async def test_what_a_task_leaves_undone_is_finished_before_any_other_task_runs(nursery):
    async def queue_work():
        assert log.count("queued") == log.count("soon") == log.count("flushed")
        log.append("queued")
        pump.soon(lambda: log.append("soon"))
        pump.dirty.append(SimpleNamespace(flush=lambda: log.append("flushed")))

    pump, log = Pump(Limits()), []
    nursery.start_soon(pump.run)
    await trio.testing.wait_all_tasks_blocked()
    async with trio.open_nursery() as tasks:
        for _ in range(5):
            tasks.start_soon(queue_work)
    assert log == ["queued", "soon", "flushed"] * 5
