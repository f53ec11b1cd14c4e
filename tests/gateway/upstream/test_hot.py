"""The compiled form of the hot module, against its source run as plain Python."""

import types

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cagw.ca.wire import ProtocolError
from cagw.gateway.loop.meters import Meters
from cagw.gateway.upstream import hot as plain
from rig import client as ca

SIZES = st.sampled_from([None, None, None, 0, 4, 16376, 16384, 0xFFFF])
MESSAGES = st.builds(
    lambda command, p1, p2, payload, size: ca.pack(command, 6, 1, p1, p2, payload, size),
    st.sampled_from([ca.EVENT_ADD] * 4 + [ca.SEARCH, ca.SEARCH, ca.VERSION, ca.ECHO]),
    st.integers(0, 2**32 - 1),
    st.sampled_from([1, 2, 2**32 - 1, 7]),
    st.binary(max_size=40) | st.just(b"n" * 1100),
    SIZES,
)
STREAMS = st.builds(
    lambda messages, cut: b"".join(messages)[: -cut or None],
    st.lists(MESSAGES, max_size=8),
    st.integers(0, 20),
)


class Client:
    def __init__(self, flowing):
        self.flowing, self.pending, self.held = flowing, [], []

    def post_event(self, tap, head, body):
        self.held.append(head + body)


def relayed(module, data):
    clients = [Client(True), Client(False), Client(True)]

    def feed(*numbers):
        taps = [
            types.SimpleNamespace(client=client, number=number)
            for client, number in zip(clients, numbers, strict=False)
        ]
        return types.SimpleNamespace(
            taps=taps,
            clients=tuple(tap.client for tap in taps),
            wire_ids=b"".join(number.to_bytes(4) for number in numbers),
            list_clients=tuple,
        )

    feeds, dirty, meters = {1: feed(0), 2: feed(), 2**32 - 1: feed(5, 2**32 - 1, 256)}, [], Meters()
    end = module.relay_events(data, 0, feeds, dirty, meters)
    sent = [b"".join(client.pending + client.held) for client in clients]
    return end, sent, [clients.index(each) for each in dirty], meters


def parsed(module, data):
    try:
        return module.parse_searches(data)
    except ProtocolError as error:
        return str(error)


@given(STREAMS)
def test_both_forms_give_the_same(compiled, data):
    assert relayed(compiled, data) == relayed(plain, data)
    assert parsed(compiled, data) == parsed(plain, data)


@given(STREAMS)
def test_events_are_relayed_with_nothing_changed_but_the_id(data):
    end, (first, *_), _, meters = relayed(plain, data)
    taken = ca.unpack_all(data[:end])
    assert ca.unpack_all(first) == [it._replace(p2=0 if it.p2 == 1 else 5) for it in taken]
    assert meters.ioc_events == len(taken)


def test_a_run_of_events_is_taken_whole():
    data = b"".join(ca.pack(ca.EVENT_ADD, 6, 1, 1, 1, ca.doubles(value)) for value in range(3))
    assert relayed(plain, data)[0] == len(data)


@pytest.mark.parametrize("form", ["compiled", "plain Python"])
def test_a_gateway_says_which_form_it_runs(site, ioc, compiled, form):
    gateway = site.gateway(ioc, variables={"CAGW_PLAIN_PYTHON": None if form == "compiled" else 1})
    assert gateway.process.lines_with(f"the relay is {form}")
    assert site.searcher(gateway).find("x").server == gateway.address
    client = site.connect(gateway)
    number = client.subscribe(pv := client.open("x"))
    client.answer(number)
    client.write(pv, 8)
    assert client.answer(number).number == 8
