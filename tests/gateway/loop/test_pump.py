import socket
from types import SimpleNamespace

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


async def test_a_pump_that_gives_way_waits_for_no_input_by_itself(nursery, monkeypatch):
    for name in ("_LINGER_SECONDS", "_GATHER_SECONDS", "_GIVE_WAY_SECONDS"):
        monkeypatch.setattr(f"cagw.gateway.loop.pump.{name}", 1000)
    pump, (heard, hearing) = Pump(Limits()), trio.open_memory_channel(1)
    near, far = socket.socketpair(type=socket.SOCK_DGRAM)
    pump.watch_datagrams(near, lambda datagram, sender: later(heard.send_nowait, datagram))
    later = trio.lowlevel.current_trio_token().run_sync_soon  # which wakes trio by a socket
    nursery.start_soon(pump.run)
    pump.give_way()
    with far:
        for datagram in (b"1", b"2", b"3"):
            far.send(datagram)
            assert await hearing.receive() == datagram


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
