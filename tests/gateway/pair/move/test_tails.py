"""A move does not wait for the arrays that its clients have yet to take."""

import socket
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.gateway.downstream.metering import MeteredStream
from cagw.gateway.loop.pump import Pump
from cagw.gateway.setup.limits import Limits
from rig import client as ca
from rig.floating import FloatingPair
from rig.processes import wait_until
from rig.records import DATABASE

ELEMENTS = 250_000
LAST = 6


def image(number):
    return ca.doubles(number) * ELEMENTS


def show(direct, channel, number):
    request = direct.request(ca.WRITE_NOTIFY, channel, count=ELEMENTS, payload=image(number))
    assert direct.answer(request).p1 == ca.NORMAL


def slow_down(pair, rate):
    """What the first node sends to its partner."""
    pair.network.run("a", f"tc qdisc replace dev plant root tbf rate {rate} burst 16k latency 50ms")


@pytest.fixture
def pair(site, network):
    return FloatingPair(site, network, DATABASE).start().whole()


@pytest.fixture
def viewer(pair):
    """It has part of an image, with as many more waiting as the gateway keeps for it."""
    viewer, pacer, direct = pair.connect(receive_buffer=8192), pair.connect(), pair.direct()
    channel = direct.open("image")
    show(direct, channel, 0)
    viewer.watch = viewer.subscribe(viewer.open("image"), count=ELEMENTS)
    pace = pacer.subscribe(pacer.open("image"), count=ELEMENTS)
    viewer.sock.recv(1, socket.MSG_PEEK)
    for number in range(1, LAST + 1):
        show(direct, channel, number)
        pacer.numbers_until(pace, number)
    pacer.close()
    wait_until(lambda: pair.status("a").circuits.open == 1)
    return viewer


def test_a_drain_over_a_slow_link_holds_up_only_the_client_that_is_behind(pair, viewer):
    other = pair.connect()
    x = other.open("x")
    slow_down(pair, "200kbit")  # at which the rest of one image takes minutes
    assert "2 of 2 circuits moved with it, and 1 MB" in pair.order("a", "drain")
    assert other.put(x, 1) == ca.NORMAL
    slow_down(pair, "1gbit")
    assert [viewer.answer(viewer.watch).payload for _ in "12"] == [image(0), image(LAST)]
    assert viewer.get("x") == 1


def test_a_circuit_whose_data_is_lost_with_the_old_node_is_reset_and_counted(pair, viewer):
    slow_down(pair, "200kbit")
    pair.order("a", "drain")
    pair.processes["a", "cagw"].kill()
    assert viewer.is_closed_by_peer()
    counts = pair.await_status("b", lambda status: status.circuits.reset).circuits
    assert counts.reset == {"its writes or its data may have been lost in a move": 1}


def peak_megabytes(pair, node):
    status = Path(f"/proc/{pair.processes[node, 'cagw'].popen.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) // 1024


@pytest.mark.parametrize("ends_with_a_write", [False, True])
def test_reads_that_wait_for_their_client_cost_no_memory_in_a_move(
    site, network, ends_with_a_write
):
    """A write to a channel that has been cleared can be made only by the old node."""
    # The journal's copies take memory too, in proportion to its budget.
    limits = {"gateway": "max_open_mb = 4", "pair": "journal_mbit = 20"}
    pair = FloatingPair(site, network, DATABASE, **limits).start().whole()
    client, direct = pair.connect(receive_buffer=65536), pair.direct()
    channel, x = client.open("image"), client.open("x")
    before = [peak_megabytes(pair, node) for node in "ab"]
    reads = [client.request(ca.READ_NOTIFY, channel, count=ELEMENTS) for _ in range(60)]
    if ends_with_a_write:
        client.write(x, 1)
        client.send(ca.CLEAR_CHANNEL, 0, 0, x.sid, x.cid)
    wait_until(lambda: pair.processes["a", "cagw"].lines_with("have to wait (-max_open_mb)"))
    assert "1 of 1 circuits moved" in pair.order("a", "drain")
    wait_until(lambda: direct.get("x") == ends_with_a_write)
    assert all(len(client.answer(each).payload) == 8 * ELEMENTS for each in reads)
    assert all(peak_megabytes(pair, it) < was + 60 for it, was in zip("ab", before, strict=True))


class Output(MeteredStream):
    admit_large = on_message = on_closed = None


@given(
    st.lists(
        st.tuples(
            st.sampled_from([ca.EVENT_ADD, ca.READ_NOTIFY]), st.sampled_from([8, 2000, 20000])
        ),
        max_size=8,
    ),
    st.floats(0, 1),
    st.floats(0, 1),
)
def test_only_large_events_that_are_wholly_unsent_are_left_out(kinds, one, another):
    messages = [
        ca.pack(command, 0, 1, 1, number, bytes([number]) * size)
        for number, (command, size) in enumerate(kinds)
    ]
    whole = b"".join(messages)
    sent, written = sorted(round(part * len(whole)) for part in (one, another))
    pump, (near, far) = Pump(Limits()), socket.socketpair()
    stream = Output(pump, near)
    for message in messages:
        stream.send_parts(message[:16], message[16:])
    stream.unsent_output()  # which moves it all to the backlog
    stream.sock = type("Kernel", (), {"sendmsg": lambda *_: written, "fileno": near.fileno})()
    stream.flush()
    starts = [sum(map(len, messages[:count])) for count in range(len(messages) + 1)]
    kept = [
        whole[max(start, sent) : end]
        for (start, end), kind in zip(pairwise(starts), kinds, strict=True)
        if start < sent or kind != (ca.EVENT_ADD, 20000)
    ]
    assert b"".join(stream.unsent_output(whole[sent:written])) == b"".join(kept)
    pump.close()
    far.close()
