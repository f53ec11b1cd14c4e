"""A client that is paused or behind loses nothing and is not forgotten. The clock is simulated."""

from cagw.gateway.relay.shortcuts import READ_WINDOW
from fuzz.inputs import Choices
from fuzz.world import NEW_IOC, OLD_IOC, Client, World
from rig import client as ca

X, OLD = 1, 2
RUN = READ_WINDOW + 1000


def in_a_world(test):
    def run():
        World(Choices(b"")).run(act)

    def act(world):
        client = world.add_client(Client)
        for name in (b"x", b"old"):
            client.create(name)
            world.wait(0)
        (ioc,) = (each for each in world.iocs if each.port == NEW_IOC)
        test(world, client, ioc)

    return run


def read(sid):
    return ca.pack(ca.READ_NOTIFY, ca.DOUBLE, 1, sid, 4 * sid)


def answer_one(ioc):
    ioc.is_working = True
    ioc.work()
    ioc.is_working = False


@in_a_world
def test_the_write_behind_a_long_run_of_reads_is_made_although_its_client_has_left(
    world, client, ioc
):
    ioc.is_working = False
    client.unsent += read(X) * RUN + ca.pack(ca.WRITE, ca.DOUBLE, 1, X, 0, ca.doubles(2))
    world.settle()
    assert client.circuit.stalled and not client.unsent
    client.close()
    world.settle()
    ioc.is_working = True
    world.settle()
    assert world.writes == [(NEW_IOC, ca.doubles(2))]


@in_a_world
def test_a_long_run_of_reads_to_a_slow_ioc_does_not_hold_up_another_ioc(world, client, ioc):
    ioc.is_working = False
    client.unsent += read(X) * RUN + read(OLD)
    world.settle()
    for _ in range(10):
        answer_one(ioc)
        world.wait(0.1)
    assert len(client.values) == 10 + 1


@in_a_world
def test_reads_that_a_second_gateway_has_put_off_do_not_slow_the_later_ones(world, client, ioc):
    ioc.is_working = False
    client.unsent += read(X) * RUN
    world.settle()
    world.wait(1)
    put_off = list(ioc.inbox)
    ioc.inbox.clear()
    ioc.is_working = True
    for count in range(1, 4):
        client.unsent += read(X)
        world.settle()
        assert len(client.values) == count
    ioc.inbox.extend(put_off)


@in_a_world
def test_a_pause_ends_although_a_hung_ioc_with_a_full_queue_stirred_during_it(world, client, ioc):
    (other,) = (each for each in world.iocs if each.port == OLD_IOC)
    ioc.is_working = other.is_working = False
    client.unsent += read(X) * 34_000
    for _ in range(4):
        world.wait(0.3)
    client.unsent += read(OLD) * RUN
    world.settle()
    assert client.circuit.stalled
    answer_one(ioc)
    world.settle()
    other.is_working = True
    world.settle()
    for _ in range(4):
        world.wait(0.3)
    assert len(client.values) == 1 + RUN


@in_a_world
def test_half_a_message_is_given_up_although_its_client_was_behind_at_a_check(world, client, ioc):
    client.unsent += ca.pack(ca.EVENTS_ON) * 100 + read(X)[:8]
    client.write()
    world._tick = 0.002
    world.make_pass()
    world._tick = 1e-7
    assert client.circuit.is_behind
    for _ in world.clients.sweep(world.now):
        pass
    world.settle()
    for _ in range(40):
        world.wait(1)
    assert not client.is_open
