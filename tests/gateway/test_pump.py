import socket

import trio

from cagw.gateway.limits import Limits
from cagw.gateway.pump import Pump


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
