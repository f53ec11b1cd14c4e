"""A follower that skips renewals, on a real socket whose other end the test holds."""

from time import monotonic

import pytest
import trio
import trio.testing

from cagw.rmt.ipc import local
from cagw.rmt.ipc.follower import Follower
from cagw.rmt.ipc.lease import Lease
from cagw.rmt.ipc.messages import Condition, Hello, Order


class Worker:
    def __init__(self):
        self.lease = Lease()

    def comply(self):
        return Condition(running=self.lease.active), {}

    def digests(self):
        return {}


@pytest.fixture
async def give(tmp_path, nursery):
    """Gives an order, and returns the report that answers it, or None."""
    worker, numbers = Worker(), iter(range(1, 100))
    follower = Follower(tmp_path, Hello(node="a", driver="worker"), worker.lease, worker)
    follower.skips_renewals = True

    async def give(**changes):
        usual = {"serve": True, "partner_fit": True, "covered": True, "until": monotonic() + 600}
        connection.send(order := Order(number=next(numbers), **usual | changes))
        while worker.lease.until != order.until:
            await trio.testing.wait_all_tasks_blocked()
        return connection.receive_now()

    with local.listen(tmp_path) as listener:
        nursery.start_soon(follower.run)
        await trio.lowlevel.wait_readable(listener)
        with local.Connection(listener.accept()[0]) as connection:
            assert isinstance(await connection.receive(), Hello)
            yield give


async def test_every_other_renewal_is_answered(give):
    reports = [await give() for _ in range(5)]
    assert [each and each.order for each in reports] == [1, None, 3, None, 5]


async def test_a_change_is_answered_at_once(give):
    await give()
    assert not (await give(serve=False)).condition.running
    assert (await give(serve=True)).condition.running


async def test_a_lapse_and_the_order_that_ends_it_are_answered_at_once(give):
    await give()
    assert not (await give(until=monotonic() - 1)).condition.running
    assert (await give()).condition.running


async def test_every_renewal_is_answered_while_the_partner_would_not_take_over(give):
    assert [(await give(covered=False)).order for _ in range(3)] == [1, 2, 3]
