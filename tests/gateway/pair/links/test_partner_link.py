import pytest
import trio
import trio.testing

from cagw.gateway.pair.links.partner_link import BrokenLinkError, Link

KEY = bytes(32)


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
