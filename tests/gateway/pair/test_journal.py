from ipaddress import IPv4Address

import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from cagw.gateway.pair.journal import Circuit, Entry, Journal, entries
from cagw.gateway.pair.partner_link import BrokenLinkError, Link

ADDRESS, KEY = IPv4Address("192.0.2.21"), bytes(32)
circuits = st.builds(
    Circuit, st.just(ADDRESS), st.just(IPv4Address("192.0.2.50")), st.integers(1, 9)
)


@given(st.lists(st.tuples(st.sets(circuits), st.booleans()), min_size=1))
def test_the_partner_knows_the_open_circuits_after_any_changes_and_breaks(history):
    journal, told, now = Journal(), set(), 0
    for current, is_new_connection in history:
        if is_new_connection:
            journal.apply(Entry(fresh=True), now)
            told = set()
        for entry in entries({each: each in current for each in told ^ current}):
            journal.apply(Entry.model_validate_json(entry.model_dump_json()), now)
        told, now = current, now + 1
    journal.apply(Entry(), now + 100)
    assert (set(journal.take(ADDRESS)), journal.take(ADDRESS)) == (told, [])


def test_a_circuit_that_has_only_just_closed_is_reset_too():
    journal, circuit = Journal(), Circuit(ADDRESS, IPv4Address("192.0.2.50"), 1)
    journal.apply(Entry(opened=[circuit]), 0)
    journal.apply(Entry(closed=[circuit]), 100)
    assert (journal.take(IPv4Address("192.0.2.22")), journal.take(ADDRESS)) == ([], [circuit])


async def session(sender="a", key=KEY):
    """Two sealed frames, and a way to feed bytes to the receiver that they were meant for."""
    (near, tap), (feed, far) = (trio.testing.memory_stream_pair() for _ in range(2))
    sending, receiving = Link(near), Link(far)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(receiving.open, KEY, "b", "a")
        nursery.start_soon(sending.open, key, sender, "b")
        await tap.send_all(await feed.receive_some())
        await feed.send_all(await tap.receive_some())
    frames = []
    for body in (b"one", b"two"):
        await sending.send(body)
        frames.append(bytes(await tap.receive_some()))

    async def deliver(frame):
        await feed.send_all(frame)
        return await receiving.receive()

    return frames, deliver


async def test_a_frame_is_accepted_once_and_in_its_turn():
    frames, deliver = await session()
    assert [await deliver(frame) for frame in frames] == [b"one", b"two"]
    with pytest.raises(BrokenLinkError, match="signature"):
        await deliver(frames[1])


@pytest.mark.parametrize("wrong", ["key", "sender", "session", "order", "body", "size"])
async def test_any_other_frame_breaks_the_link(wrong):
    frames, deliver = await session(
        "b" if wrong == "sender" else "a", KEY + b"x" * (wrong == "key")
    )
    frame = {
        "session": (await session())[0][0],
        "order": frames[1],
        "body": frames[0].replace(b"one", b"own"),
        "size": b"\xff" * 4,
    }.get(wrong, frames[0])
    with pytest.raises(BrokenLinkError):
        await deliver(frame)
